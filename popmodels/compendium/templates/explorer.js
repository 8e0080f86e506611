// Draws the frames that popmodels.plot.frames computed. Nothing is solved or interpolated here.
(() => {
  const data = JSON.parse(document.getElementById("frames").textContent);
  const box = [...document.querySelectorAll(".explorer")].at(-1);  // the frames are those of the last one shown
  if (!box) return;
  const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [320, 250, 58, 304, 12, 208];  // a panel, and its axes' edges
  const DECADES = 12;  // of a logarithmic axis at most: a dying species would flatten the rest
  const DASHES = ["", "7 3", "8 2 2 2", "2 2"];  // a second cue beside colour

  const fill = (element, attributes, children) => {
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    element.append(...children);
    return element;
  };
  const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
  const svg = (tag, attributes, ...children) =>
    fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
  const number = (value, digits = 6) => {
    const short = Number(value.toPrecision(digits)), plain = !short || (Math.abs(short) >= 1e-3 && Math.abs(short) < 1e5);
    return (plain ? String(short) : short.toExponential()).replace("e+", "e").replaceAll("-", "−");
  };
  const pen = i => ({stroke: data.colours[i], "stroke-dasharray": DASHES[i % DASHES.length], "stroke-width": 1.8});
  const ORBIT = {stroke: data.colours[2], "stroke-width": 1.5}, CONTINUUM = {stroke: "#000", "stroke-width": 3.5};
  const stroke = (d, look) => svg("path", {d, fill: "none", "stroke-linejoin": "round", ...look});
  const disc = colour => svg("circle", {r: 5, fill: colour, stroke: "#000"});
  const MARKS = {  // in the order of drawing: in a projection, a stable point must not be covered
    "start": () => [svg("path", {d: "M-4-4h8v8h-8z", fill: ORBIT.stroke})],
    "non-hyperbolic": () => [svg("path", {d: "M0-6l6 6-6 6-6-6z", fill: "#bbb", stroke: "#000"})],
    "unstable": () => [disc("#fff")],
    "saddle": () => [disc("#fff"), svg("path", {d: "M0-5a5 5 0 0 0 0 10z"})],
    "stable": () => [disc("#000")],
  };

  // An axis with round ends that holds the values: its ticks, and the share of its length at which a value lies.
  function axis(values, log) {
    const positive = values.filter(value => value > 0).map(Math.log10);
    if (log && positive.length) {
      const high = Math.floor(Math.max(...positive)) + 1;
      const low = Math.max(Math.floor(Math.min(...positive)), high - DECADES), step = Math.ceil((high - low) / 6);
      const ticks = Array.from({length: Math.floor((high - low) / step) + 1}, (_, i) => 10 ** (high - i * step));
      return {ticks, log, share: value => (Math.log10(Math.max(value, Number.MIN_VALUE)) - low) / (high - low)};
    }
    const least = Math.min(0, ...values), most = Math.max(0, ...values), rough = (most - least > 1e-300 ? most - least : 1) / 5;
    const step = [1, 2, 2.5, 5, 10].map(m => m * 10 ** Math.floor(Math.log10(rough))).find(each => each >= rough);
    const first = Math.floor(least / step), count = Math.max(Math.ceil(most / step) - first, 1);
    const ticks = Array.from({length: count + 1}, (_, i) => (first + i) * step);
    return {ticks, share: value => (value / step - first) / count};
  }

  // Axes with curves, each [xs, ys, look, name], and marks, each [x, y, kind], above their legend.
  function panel(title, [across, xName], [up, yName], curves, marks) {
    const x = value => (LEFT + across.share(value) * (RIGHT - LEFT)).toFixed(1);
    const y = value => (BOTTOM - up.share(value) * (BOTTOM - TOP)).toFixed(1);
    const text = (words, place, anchor = "middle") => svg("text", {...place, "text-anchor": anchor}, words);
    const path = ([xs, ys, look]) => stroke("M" + xs.map((value, i) => `${x(value)} ${y(ys[i])}`).join("L"), look);
    const picture = svg("svg", {class: "panel", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": title},
      ...across.ticks.flatMap(tick => [stroke(`M${x(tick)} ${TOP}V${BOTTOM}`, {stroke: "#eee"}), text(number(tick), {x: x(tick), y: BOTTOM + 18})]),
      ...up.ticks.flatMap(tick => [stroke(`M${LEFT} ${y(tick)}H${RIGHT}`, {stroke: "#eee"}), text(number(tick), {x: LEFT - 7, y: y(tick), dy: 4}, "end")]),
      stroke(`M${LEFT} ${TOP}V${BOTTOM}H${RIGHT}`, {stroke: "#555"}),
      text(xName, {x: (LEFT + RIGHT) / 2, y: HEIGHT - 6}),
      text(yName + (up.log ? " (log scale)" : ""), {transform: `translate(11 ${(TOP + BOTTOM) / 2}) rotate(-90)`}),
      svg("svg", {class: "curves", width: WIDTH, height: BOTTOM + 2}, ...curves.map(path)),  // cuts off what falls below
      ...marks.map(([a, b, kind]) => svg("g", {class: kind, transform: `translate(${x(a)} ${y(b)})`}, ...MARKS[kind]())));
    const entries = new Map([
      ...curves.map(([, , look, name]) => [name, [stroke("M-12 0h24", look)]]),
      ...marks.map(([, , kind]) => [kind, MARKS[kind]()]),
    ]);
    const legend = [...entries].map(([name, parts]) => html("span", {}, svg("svg", {width: 24, height: 14, viewBox: "-12 -7 24 14"}, ...parts), name));
    return html("div", {}, html("p", {}, html("b", {}, title)), picture, html("p", {class: "legend"}, ...legend));
  }

  function timeSeries(frame) {
    const curves = frame.run.map((values, i) => [frame.t, values, pen(i), data.names[i]]);
    const title = data.others ? `Time series (${data.others} more not drawn)` : "Time series";
    return panel(title, [axis([frame.end]), "time"], [axis(frame.run.flat(), data.log), "value"], curves, []);
  }

  function phasePlane(frame, i, j) {
    const curves = frame.lines.map(line => [line[i], line[j], CONTINUUM, "line of equilibria"]);
    curves.push([frame.run[i], frame.run[j], ORBIT, "orbit"]);
    const points = [{state: frame.run.map(values => values[0]), stability: "start"}, ...frame.equilibria];
    const marks = Object.keys(MARKS).flatMap(kind => points.filter(e => e.stability === kind).map(e => [e.state[i], e.state[j], kind]));
    const [across, up] = [0, 1].map(k => axis([...curves, ...marks].flatMap(each => each[k])));
    const title = data.names.length + data.others > 2 ? "Phase space, projected" : "Phase plane";
    return panel(title, [across, data.names[i]], [up, data.names[j]], curves, marks);
  }

  function table({equilibria}) {
    const row = (tag, cells) => html("tr", {}, ...cells.map(cell => html(tag, {}, cell)));
    const rows = equilibria.map(e => row("td", [e.stability, ...e.state.map(value => number(value))]));
    const head = html("thead", {}, row("th", ["equilibrium", ...data.names]));
    return rows.length ? html("div", {class: "scroll"}, html("table", {}, head, html("tbody", {}, ...rows))) : "";
  }

  const menu = (names, selectedIndex) => Object.assign(html("select", {}, ...names.map(name => new Option(name))), {selectedIndex});
  const preset = menu(data.presets.map(each => each.name), 0), across = menu(data.names, 0), up = menu(data.names, 1);
  const slider = html("input", {type: "range", min: 0, "aria-label": data.key}), value = html("output", {"aria-hidden": true});
  const panels = html("div", {class: "panels"}), status = html("div", {role: "status"}), details = html("div", {});
  const caution = words => words ? html("p", {class: "caution"}, words) : "";

  function draw() {
    const chosen = data.presets[preset.selectedIndex], frame = data.frames[chosen.stops[slider.value]];
    const moved = Number(slider.value) === chosen.own ? "" : `${data.key} has been moved from this preset's ${number(data.frames[chosen.stops[chosen.own]].value)}.`;
    if (data.key) slider.ariaValueText = value.textContent = `${data.key} = ${number(frame.value, 4)}`;
    const setting = html("p", {}, chosen.setting);
    if (frame.error) {
      panels.replaceChildren();
      status.replaceChildren(caution(`Cannot show this. ${frame.error}`));
      return details.replaceChildren(setting);
    }
    panels.replaceChildren(timeSeries(frame), data.names.length > 1 ? phasePlane(frame, across.selectedIndex, up.selectedIndex) : "");
    status.replaceChildren(caution(frame.caution), html("p", {}, `${frame.ending} ${moved}`));
    details.replaceChildren(table(frame), frame.note && html("p", {}, frame.note), setting);
  }

  preset.onchange = () => {
    const {stops, own} = data.presets[preset.selectedIndex];
    slider.max = stops.length - 1;
    slider.value = own;
    draw();
  };
  slider.oninput = across.onchange = up.onchange = draw;
  box.classList.add("mathjax_ignore");
  box.replaceChildren(
    data.presets.length > 1 ? html("label", {}, "Preset", preset) : "",
    data.key ? html("label", {}, value, slider) : "",
    panels,
    data.names.length > 2 ? html("div", {class: "menus"}, html("label", {}, "Across", across), html("label", {}, "Up", up)) : "",
    status, details,
    html("p", {class: "files"}, "Each stop of the slider was solved when this page was made. In JupyterLab, every parameter has a slider."));
  preset.onchange();
})();

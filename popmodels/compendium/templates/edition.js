// What every page needs on a small screen: folded menus, formulas that stay legible, and figures that enlarge.
const SMALLEST_FORMULA = 0.85;  // share of its size; a subscript any smaller cannot be read, so the formula scrolls

const narrow = matchMedia("(max-width: 70rem)");
narrow.onchange = () => document.querySelectorAll("nav details").forEach(menu => menu.open = !narrow.matches);
narrow.onchange();

function fitFormulas() {
  for (const picture of document.querySelectorAll("mjx-container > svg[width$=ex]")) {
    picture.style.minWidth = `${SMALLEST_FORMULA * parseFloat(picture.getAttribute("width"))}ex`;
  }
  const inline = [...document.querySelectorAll("mjx-container:not([display])")];
  for (const formula of inline) {
    const next = formula.nextSibling;
    if (next instanceof Text && /^[,.;:?)]/.test(next.data)) {  // no line may begin with the comma after a formula
      const joined = Object.assign(document.createElement("span"), {className: "joined"});
      next.splitText(1);
      formula.before(joined);
      joined.append(formula, next);
    }
  }
  const scrollLongOnes = () => {
    for (const formula of inline) formula.classList.remove("long");
    const width = element => element.getBoundingClientRect().width;
    const room = formula => width(formula.closest("p, li, dd, td, th, div, main"));
    const long = inline.filter(formula => width(formula.closest(".joined") ?? formula) > room(formula));
    for (const formula of long) formula.classList.add("long");
  };
  scrollLongOnes();
  addEventListener("resize", scrollLongOnes);
  document.querySelector(":target")?.scrollIntoView();  // typesetting has moved it
  document.body.dataset.typeset = "done";
}

document.addEventListener("click", event => {
  const picture = event.target.closest("figure img, figure .enlarge")?.closest("figure").querySelector("img");
  if (!picture || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  const dialog = document.body.appendChild(document.createElement("dialog"));
  dialog.append(Object.assign(document.createElement("button"), {textContent: "Close"}), picture.cloneNode());
  dialog.onclick = () => dialog.close();
  dialog.onclose = () => dialog.remove();
  dialog.showModal();
});

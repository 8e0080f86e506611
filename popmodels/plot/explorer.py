"""Sliders for a model, with its time series, phase plane and equilibria redrawn as they move."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import ipywidgets as widgets
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from popmodels.analysis.equilibria.find import equilibria
from popmodels.compile.system import compiled_system
from popmodels.model.display import show
from popmodels.model.errors import ModelError, finite, interval, shorten, unknown
from popmodels.model.model import Model, parameter_vector, read_start, require_model, start_vector, with_start
from popmodels.model.seasons import clocked, depends_on_time
from popmodels.model.totals import describe_totals, restricted, total_weights
from popmodels.plot.frames import NO_EQUILIBRIA, Case, frames
from popmodels.plot.live import Picture, Slider
from popmodels.plot.orbits import plot_time_series
from popmodels.plot.phase import SPARE, plot_phase_plane, round_range, time_scale
from popmodels.plot.style import add_legend, panels, styled
from popmodels.solve.simulate import simulate

_MOST_STARTS = 8  # sliders for the start; a large community gets them for its first species only
_MOST_FOR_EQUILIBRIA = 6  # variables; the work doubles with each one
_STEPS_PER_REDRAW = 200_000  # a longer run is shown as stalled, so that the sliders keep answering
_SLIDER_REACH = 2.4  # times a value: it can be doubled, and begins a little left of the middle
_LIMIT_STEPS = 5  # round limits are multiples of about a fifth of the range: coarse, so that they seldom jump
_DECADES = (-320, 300)  # the limits of a logarithmic axis stay within floating point
_DIGITS = 4  # of the last state, so that it fits a line or two
_START_SHARE = 0.4  # of a variable's largest equilibrium value: near enough to show, and far enough to move
_SHARE_DIGITS = 14  # of a frequency: 0.7 and not 0.7000000000000001, while the sum still counts as 1
_TABLE = "line-height:1.3; width:fit-content; padding:0 0 0 8px"
_WRAP = {"flex_flow": "row wrap", "align_items": "flex-start"}


def explore(
    model: Model,
    *,
    presets: Mapping[str, Mapping[str, Any]] | None = None,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    t: float | None = None,
    initial: Any = None,
    names: Iterable[str] | None = None,
    log: bool = False,
) -> "Explorer":
    """A widget with a slider for each parameter, and the time series, phase plane and equilibria side by side.

    Parameters
    ----------
    presets
        Named cases for a menu. Each maps parameters to values, arrays too, and may hold a start under ``"initial"``
        and an end time under ``"t"``. What it leaves out is as the explorer began.
    ranges
        ``(low, high)`` for the slider of a parameter, of a variable's start, or of ``"t"``. A number typed beside a
        slider may lie outside its range. A default range stops short of values at which a run cannot start.
        The first parameter named here is the one that has a slider in the reading edition.
    t, initial
        The end time and the start. By default a time that suits the eigenvalues, and the model's own start.
    names
        The parameters that get sliders and the variables that are drawn. If it lists none of a kind, all are used.
    log
        Begin with the time series on a logarithmic scale.

    Examples
    --------
    >>> explorer = explore(model, presets={"Cycles": {"K": 4, "t": 200}}, ranges={"K": (1, 8)})  # doctest: +SKIP
    """
    return Explorer(require_model(model), presets or {}, ranges or {}, t, initial, names, log)


class Explorer(widgets.VBox):
    """The widget that `explore` returns.

    ``model``, ``run`` and ``equilibria`` hold what it shows at present, and ``sliders`` each parameter's slider.
    """

    def __init__(self, model: Model, presets: Any, ranges: Any, t: Any, initial: Any, names: Any, log: bool) -> None:
        if not isinstance(presets, Mapping) or not isinstance(ranges, Mapping):
            raise ModelError("presets and ranges are mappings, as in {'Rich': {'K': 6}} and {'K': (1, 8)}.")
        scalars = [name for name, value in model.parameters.items() if not np.ndim(value)]
        names = [names] if isinstance(names, str) else list(names or ())
        for name in (*names, *(name for name in ranges if name != "t")):
            if name not in (*scalars, *model.variables):
                raise unknown("parameter or variable", name, (*scalars, *model.variables))
        self._shown = [name for name in dict.fromkeys(names) if name in model.variables] or list(model.variables)
        if period := model.period:  # one that was given as a number would forbid a slider to change it
            model = Model(
                model.equations, model.parameters, initial=model.initial, domain=model.domain, signed=model.signed
            )
        found = _equilibria(model)
        start = _some_start(model, found) | dict(model.initial) | read_start(model, initial)
        if describe_totals(restricted(with_start(model, start))) != getattr(found, "totals", ()):
            found = _equilibria(with_start(model, start))
        self._case = (model, start, time_scale(found, period) if t is None else finite(t, "The end time t"))
        self._cases = [self._case, *(self._read_preset(name, preset) for name, preset in presets.items())]
        self._make_sliders([name for name in scalars if name in names] or scalars, ranges, found)
        self._key = next((name for name in (*ranges, *self.sliders) if name in self.sliders), None)

        options = [(str(name), i) for i, name in enumerate(["As given", *presets])]
        self._preset = widgets.Dropdown(options=options, description="preset", layout={"width": "auto"})
        choices = self._shown if len(self._shown) > 1 else list(dict.fromkeys([*self._shown, *model.variables]))
        self._axes = [
            widgets.Dropdown(options=choices, value=name, description=text, layout={"width": "180px"})
            for name, text in zip(choices, ("across", "up"), strict=False)
        ]
        self._log = widgets.Checkbox(bool(log), description="log scale", indent=False, layout={"width": "auto"})
        self._series, self._phase = Picture(), Picture()
        self._message, self._table = widgets.HTML(), widgets.HTML(layout={"flex": "1 1 260px", "overflow": "auto"})
        self._results = widgets.Box([self._series, self._phase, self._table], layout=_WRAP)
        menus = [*([self._preset] if presets else []), *(self._axes if len(choices) > 2 else []), self._log]
        controls = [*self.sliders.values(), *self._starts.values(), self._end]
        pairs = [widgets.HBox([slider, slider.box]) for slider in controls]
        rows = [widgets.Box(row, layout=_WRAP) for row in (menus, pairs)]
        super().__init__([*rows, self._message, self._results])

        self._loading = False
        self._draw()  # unguarded, so that a notebook fails if its explorer cannot start
        for widget in (*controls, *self._axes, self._log):
            widget.observe(self._changed, "value")
        self._preset.observe(self._load, "value")

    def _make_sliders(self, parameters: list[str], ranges: Mapping[str, Any], found: Any) -> None:
        """Sliders for the parameters, the starts and the end time, each with room for its value in every case."""

        frequencies = {name for group in _frequencies(*self._case[:2]) for name in group}

        def slider(name: str, text: str, values: Sequence[float], reach: float = 0, is_end: bool = False) -> Slider:
            automatic = round_range(_SLIDER_REACH * min(values), max(_SLIDER_REACH * max(values), reach))
            low, high = interval(ranges.get(name, (0, 1) if name in frequencies else automatic), f"range of {name}")
            made = Slider(text, values[0], low, high)
            if name not in ranges:
                made.narrow(lambda value: _can_start(*_varied(self._case, None if is_end else name, value)))
            return made

        models, starts, ends = zip(*self._cases, strict=True)
        self.sliders = {name: slider(name, name, [model.parameters[name] for model in models]) for name in parameters}
        self._starts = {}
        for name in self._shown[:_MOST_STARTS]:
            highest = max((e.state[name] for e in found), default=0)
            self._starts[name] = slider(name, f"{name}(0)", [start[name] for start in starts], highest)
        self._end = slider("t", "end time", ends, is_end=True)

    def _read_preset(self, name: Any, preset: Any) -> Case:
        base, start, end = self._case
        try:
            if not isinstance(preset, Mapping):
                raise ModelError(f"Expected a mapping of parameters to values, not {shorten(preset)}.")
            extras = {"initial", "t"} - set(base.parameters)
            model = base.with_parameters(**{str(k): value for k, value in preset.items() if k not in extras})
            if any(np.shape(value) != np.shape(base.parameters[k]) for k, value in model.parameters.items()):
                raise ModelError("It changes the size of a parameter. Make another explorer for that model.")
            given = {k: preset[k] for k in extras if k in preset}
            return model, start | read_start(model, given.get("initial")), finite(given.get("t", end), "The end time")
        except ModelError as error:
            raise ModelError(f"Preset {shorten(name)}: {error}") from None

    def _load(self, change: Any) -> None:
        """Set every control to the chosen preset, and redraw once."""
        if change.new is None:
            return
        model, start, end = self._case = self._cases[change.new]
        self._loading = True
        for controls, values in ((self.sliders, model.parameters), (self._starts, start)):
            for name, control in controls.items():
                control.hold(values[name])
        self._end.hold(end)
        self._loading = False
        self._changed(change)

    def _changed(self, change: Any) -> None:
        if self._loading:
            return
        if isinstance(change.owner, Slider):
            self._keep_frequencies(change)
            self._preset.value = None  # no longer that case, and choosing it again restores it
        try:
            self._draw()
            self._message.value = ""
        except Exception as error:  # Jupyter would put it in a log that nobody sees
            reason = str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
            self._message.value = f'<b role="alert" style="color:#D55E00">Cannot show this. {escape(reason)}</b>'
        self._results.layout.visibility = "hidden" if self._message.value else "visible"

    def _keep_frequencies(self, change: Any) -> None:
        """When the start of one frequency moves, let the others share the rest of 1 as they did."""
        model, given, _ = self._case
        moved = next((name for name, slider in self._starts.items() if slider is change.owner), None)
        if moved is None or not 0 <= change.new <= 1:
            return
        for group in _frequencies(model, given):
            if moved in group and set(group) <= self._starts.keys():
                others = [self._starts[name] for name in group if name != moved]
                shares = np.array([slider.value for slider in others])
                shares = shares if shares.sum() > 0 else np.ones(len(others))
                self._loading = True
                for slider, share in zip(others, shares / shares.sum(), strict=True):
                    slider.hold(float(f"{share * (1 - change.new):.{_SHARE_DIGITS}g}"))
                self._loading = False

    def _draw(self) -> None:
        base, start, _ = self._case
        model = base.with_parameters(**{name: control.value for name, control in self.sliders.items()})
        start = start | {name: slider.value for name, slider in self._starts.items()}
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                run = simulate(model, self._end.value, start, max_steps=_STEPS_PER_REDRAW)
            except ModelError as error:
                raise _blamed(error, model, base, start, self._end.value) from None
        started = with_start(model, start)
        if (state := (model, describe_totals(restricted(started)))) != getattr(self, "_listed_for", None):
            self.equilibria, self._listed_for = _equilibria(started), state
        self.model, self.run = model, run
        self._phase.redraw(self._draw_phase)
        self._series.redraw(self._draw_series)
        self._describe([str(warning.message) for warning in caught])

    def _describe(self, cautions: list[str]) -> None:
        """Say how the run ended, above the table of equilibria."""
        run = self.run
        last = {name: run.variables[name].values[-1] for name in self._shown[:_MOST_STARTS]}
        status = "" if run.attrs["status"] == "completed" else f" ({run.attrs['status']})"
        time, state = show(run.attrs["t_end"], _DIGITS), show(last, _DIGITS)
        ending = escape(f"At t = {time}{status}: {state}. {' '.join(cautions)}")
        too_many = f"Equilibria are listed for up to {_MOST_FOR_EQUILIBRIA} variables."
        table = getattr(
            self.equilibria, "_repr_html_", lambda: NO_EQUILIBRIA if depends_on_time(self.model) else too_many
        )()
        self._table.value = f'<div class="jp-RenderedHTMLCommon" style="{_TABLE}"><p>{ending}</p>{table}</div>'

    def _draw_series(self, ax: Axes) -> None:
        ax.set(ylim=(1, 10), yscale="linear", autoscale_on=True)  # limits that suit either scale
        plot_time_series(self.run, ax, names=self._shown, log=self._log.value, legend=False)
        # Round limits hold still while a slider moves.
        low, high = ax.get_ylim()
        if self._log.value:
            ax.set_ylim(10 ** np.clip([np.floor(np.log10(low)), np.ceil(np.log10(high))], *_DECADES))
        else:
            ax.set_ylim(round_range(low / SPARE, high / SPARE, _LIMIT_STEPS))
        end = self.run.attrs["t_end"]
        ax.set_xlim((0, end) if end == self._end.value else round_range(0, end, _LIMIT_STEPS))

    def _draw_phase(self, ax: Axes) -> None:
        names = [menu.value for menu in self._axes]
        if len(set(names)) < len(names):
            raise ModelError(f"Both axes show {names[0]}. Choose another variable for one of them.")
        plot_phase_plane(self.model, ax, variables=names, starts=[self.run], equilibria=self.equilibria, legend=False)

    @styled()
    def snapshot(self) -> Figure:
        """The two pictures as a figure, for readers without a running kernel. End a cell with it to show it."""
        if self._message.value:
            self._draw()  # raises the error that the message reports
        figure, axes = panels(1, 2, titles=["Time series", "Phase plane"], height=3.6)
        plt.close(figure)  # or a notebook would show it twice
        for ax, draw in zip(axes, (self._draw_series, self._draw_phase), strict=True):
            draw(ax)
            add_legend(ax, True)
        return figure

    def frames(self) -> dict[str, Any]:
        """Runs and equilibria for each preset along one parameter, which the reading edition draws in its page."""
        cases = {title: self._cases[place] for title, place in self._preset.options}
        reach = (self.sliders[self._key].min, self.sliders[self._key].max) if self._key else (0, 1)
        return frames(cases, self._shown, self._key, reach, self._log.value)

    def __repr__(self) -> str:
        return f"<Explorer of {shorten(', '.join(self._shown))}: run the notebook to use its sliders>"


def _varied(case: Case, name: str | None, value: float) -> Case:
    """A case with another value for a parameter, for a variable's start or, with no name, for the end time."""
    model, start, end = case
    if name is None:
        return model, start, value
    if name in model.parameters:
        return model.with_parameters({name: value}), start, end
    return model, start | {name: value}, end


def _can_start(model: Model, start: dict[str, float], end: float) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            simulate(model, end, start, max_steps=1)
    except ModelError:
        return False
    return True


def _blamed(error: ModelError, model: Model, base: Model, start: dict[str, float], end: float) -> ModelError:
    """The error of a run, put down to the parameters if it could start with the values that they have in ``base``."""
    if not _can_start(base, start, end):
        return error
    changed = {name: v for name, v in model.parameters.items() if not np.array_equal(v, base.parameters[name])}
    alone = {name: v for name, v in changed.items() if not _can_start(base.with_parameters({name: v}), start, end)}
    fault = "a rate is not finite"
    autonomous = clocked(model)
    if not compiled_system(autonomous).inside(start_vector(autonomous, start), parameter_vector(autonomous)):
        fault = f"they need {' and '.join(model.domain)}"
    return ModelError(f"The equations fail at {show(alone or changed)}: {fault}. Choose another value.")


def _frequencies(model: Model, start: dict[str, float]) -> list[list[str]]:
    """The sets of variables that are frequencies, and add up to 1 at ``start``."""
    weights = total_weights(restricted(clocked(with_start(model, start)), conserved=False))
    return [[model.variables[i] for i in np.flatnonzero(row)] for row in weights]


def _equilibria(model: Model) -> Any:
    return equilibria(model) if len(model.variables) <= _MOST_FOR_EQUILIBRIA and not depends_on_time(model) else ()


def _some_start(model: Model, found: Any) -> dict[str, float]:
    """A start on the scale of the equilibria, and off any line of symmetry."""
    sizes = {name: max((abs(e.state[name]) for e in found), default=0) or 1 for name in model.variables}
    return {name: float(f"{size * _START_SHARE / (1 + i % 3):.2g}") for i, (name, size) in enumerate(sizes.items())}

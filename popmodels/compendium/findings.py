"""The results of the general tools as plain sentences, which claim no more than was found."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from popmodels.analysis.attractors.clock import in_seasons
from popmodels.analysis.attractors.invasion import InvasionGraph
from popmodels.analysis.attractors.limit_cycle import LimitCycle
from popmodels.analysis.attractors.orbit_diagram import OrbitDiagram
from popmodels.analysis.attractors.outcomes import in_words
from popmodels.analysis.continuation.diagram import Diagram
from popmodels.analysis.equilibria.find import Equilibria
from popmodels.analysis.tracing.point import Point
from popmodels.compendium.tables import Output
from popmodels.model.display import show
from popmodels.model.model import Model
from popmodels.model.seasons import depends_on_time

MOST = 6  # things of one kind that are named: more are no longer read as a sentence
_SMALLEST_MULTIPLIER = "1e-6"  # as it is written; a smaller one says no more than that a disturbance is gone in one lap
_DEEP_TROUGH = 1e-100  # chaos that keeps away from the faces comes nowhere near this
_TIME_ERROR, _ZERO_ERROR = 10, 5  # an exponent must exceed so many times 1/t, and the one that should be zero
# A branch's row is at a bifurcation if it is this near, which is well above the error of either and well below a step.
_AT_PARAMETER, _AT_STATE = 1e-7, 1e-6  # shares of the range, and of the state
_AT_INFINITE_PERIOD = 1e-3  # of the range: this point is extrapolated beyond the last row
_NO_SPREAD = 1e-300  # keeps starts that are all equal from being divided by zero
_ENDINGS = {
    "left-domain": "the edge of the region where the equations are valid",
    "blow-up": "growth without bound",
    "unresolved": "an outcome that could not be told",
}
_EVENTS = {
    "fold": "two equilibria meet and vanish (a fold)",
    "transcritical": "two branches of equilibria cross (a transcritical point)",
    "hopf": "a pair of eigenvalues crosses the imaginary axis (a Hopf point)",
    "period-doubling": "a cycle of twice the period branches off (period doubling)",
    "cycle-fold": "two cycles meet and vanish (a fold of cycles)",
    "torus": "a second frequency appears on a cycle (a torus point)",
    "infinite-period": "a cycle ends as its period grows without bound",
}


def _html(text: str) -> str:
    return re.sub(r"\S+ = \S+", r'<span style="white-space:nowrap">\g<0></span>', escape(text))


def paragraph(text: str, code: str = "") -> Output:
    """Plain text. ``code`` fills its ``{}``, and is safe from MathJax as well as from HTML."""
    plain, html = text.replace("{}", code), _html(text).replace("{}", f"<code>{escape(code)}</code>")
    return Output(plain, f"<p>{html}</p>") if code else Output(text, f"<p>{_html(text)}</p>")


def bullets(items: Mapping[str, str]) -> Output:
    """Plain texts, each after its heading."""
    html = "".join(f"<li><b>{escape(head)}.</b> {_html(text)}</li>" for head, text in items.items())
    return Output("\n".join(f"{head}. {text}" for head, text in items.items()), f"<ul>{html}</ul>")


def state(values: Mapping[str, float]) -> str:
    """A state, such as "x = 1 and y = 2"."""
    return in_words([show({name: value}, 4) for name, value in values.items()])


def markdown(values: Mapping[str, float]) -> str:
    """A state for a caption. As code, a name's underscores are not read as emphasis."""
    return in_words([f"`{name}` = {value:.4g}" for name, value in values.items()])


def other_starts(held: Mapping[str, Any]) -> str:
    """For the caption of a map of basins: where the variables begin that are not on its axes."""
    fixed = {name: value for name, value in held.items() if not np.ndim(value)}
    filling = [f"`{name}`" for name in held if name not in fixed]
    said = f" The totals are made up with {in_words(filling)}." if filling else ""
    return said + (f" The others begin at {markdown(fixed)}." if fixed else "")


def steadiest(found: Equilibria, count: int) -> Equilibria:
    """The ``count`` equilibria whose leading eigenvalues are lowest."""
    chosen = sorted(found, key=lambda e: e.eigenvalues[0].real)[:count]
    note = found.note or f"Exact algebra shows that there are just {len(found)}."
    return Equilibria(chosen, found.continua, note, found.totals)


def edges(graph: InvasionGraph) -> pd.DataFrame:
    """The arrows of an invasion graph, for its CSV file."""
    return pd.DataFrame([[" ".join(end) or "(none)" for end in edge] for edge in graph.edges], columns=["from", "to"])


@dataclass(frozen=True)
class Fate:
    """Where some of a sample of starts lead. ``starts`` has a row for each, and ``start`` is one of them."""

    regime: str
    words: str
    starts: np.ndarray
    start: dict[str, float]
    survivors: list[str]
    on_continuum: bool = False


def fates(outcomes: xr.Dataset) -> list[Fate]:
    """The different fates in the result of `outcomes` for scattered starts, commonest first."""
    names, regimes = outcomes["species"].values.tolist(), outcomes["regime"].values
    starts = np.transpose([outcomes[f"initial_{name}"].values for name in names])
    keys, found = list(zip(outcomes["attractor"].values.tolist(), regimes, _notes(outcomes).values, strict=True)), []
    for key, _ in Counter(keys).most_common():
        rows = [i for i, other in enumerate(keys) if other == key]
        member, chosen = outcomes.isel({outcomes["regime"].dims[0]: rows[0]}), 0
        if key[1] == "irregular":  # a start near the attractor's mean, so that a picture shows more than a transient
            gaps = (starts[rows] - [member[name].item() for name in names]) / (np.ptp(starts, axis=0) + _NO_SPREAD)
            chosen = int(np.linalg.norm(gaps, axis=1).argmin())
        start = dict(zip(names, starts[rows[chosen]].tolist(), strict=True))
        survivors = member["species"].values[member["survives"].values].tolist()
        on_continuum = bool(member["neutral"] and survivors)
        found.append(Fate(key[1], _fate(member), starts[rows], start, survivors, on_continuum))
    return found


def _notes(outcomes: xr.Dataset) -> xr.DataArray:
    """The variable ``note``, which has gained underscores if the model uses that name."""
    return outcomes[max((name for name in map(str, outcomes.data_vars) if name.rstrip("_") == "note"), key=len)]


def _fate(member: xr.Dataset) -> str:
    """Where one run ends, and in brackets any remark on that."""
    note, names = _notes(member).item(), member["species"].values.tolist()
    if member["regime"].item() == "unresolved" and len(names) <= MOST:
        note += f"; one run was stopped at {state({name: member[name].item() for name in names})}"
    return _ending(member) + f" ({note})" * bool(note)


def _ending(member: xr.Dataset) -> str:
    if (regime := member["regime"].item()) in _ENDINGS:
        return _ENDINGS[regime]
    words, survives = member["description"].values[member["attractor"].item()], member["survives"].values
    if not survives.any():
        return "the extinction of every species"
    lost = member["species"].values[~survives].tolist()
    article = "a " if member["neutral"] else {"equilibrium": "an ", "cycle": "a ", "irregular": ""}[regime]
    return f"{article}{words}" + (f", without {in_words(lost)}" if lost else "")


def time(written: Model, model: Model) -> list[str]:
    """How a model depends on time, if at all. In ``model``, ``t`` has replaced any oscillator that was ``written``."""
    if not depends_on_time(model):
        return []
    if not model.period:
        return ["The rates depend on time and do not repeat, so only single runs can be shown."]
    said = [f"The rates repeat in seasons of length {model.period:.6g}, and every run starts at t = 0."]
    if clock := [name for name in written.variables if name not in model.variables]:
        said.append(
            f"Nothing drives {in_words(clock)}, which make these seasons. They stay on the cycle that their own "
            "start leads to, and are not counted among the variables."
        )
    return [*said, "A state that the seasons leave constant is called an equilibrium."]


def equilibria(found: Equilibria) -> list[str]:
    """How many equilibria there are, which are stable, and whether that is all."""
    count = f"{len(found) or 'no'} equilibri{'a' if len(found) > 1 else 'um'}"
    count += ", not counting the inner points of a continuum" * bool(found.continua)
    count += f" with {in_words(found.totals)}, as at the start" if found.totals else ""
    said = [f"The model has {'exactly ' * bool(found)}{count}." if found.complete else f"We found {count}."]
    stable = [e for e in found if e.stability == "stable"]
    if stable:
        places = [state(e.state if len(e.state) <= MOST else {k: e.state[k] for k in e.present}) for e in stable[:MOST]]
        more = f"; and {len(stable) - MOST} others" * (len(stable) > MOST)
        verb = "It is" if len(found) == 1 else "One is" if len(stable) == 1 else f"{len(stable)} are"
        said.append(f"{verb} stable: {'; '.join(place or 'all at zero' for place in places)}{more}.")
    if unclear := sum(e.stability == "non-hyperbolic" for e in found):
        said.append(f"Non-hyperbolic, with a stability that we leave open: {unclear} of {len(found)}.")
    elif found and not stable:
        said.append("None is stable." if len(found) > 1 else "It is not stable.")
    said += [f"There is a {continuum}." for continuum in found.continua[:MOST]]
    said += [f"There are {len(found.continua)} such sets in all."] * (len(found.continua) > MOST)
    return said + [found.note] * (not found.complete)


def run(series: xr.Dataset, outcome: xr.Dataset | None) -> list[str]:
    """What becomes of one start, from its results of `simulate` and, where that applies, of `outcomes`."""
    start, last = (state({k: float(series[k][i]) for k in series["species"].values.tolist()}) for i in (0, -1))
    end = f"at t = {series.attrs['t_end']:.4g}"
    endings = {
        "left-domain": f"leaves the region where the equations are valid {end}",
        "blow-up": f"grows beyond what can be computed {end}",
        "stalled": f"could not be followed further than t = {series.attrs['t_end']:.4g}",
    }
    fate = f"has {last} {end}" if outcome is None else f"leads to {_fate(outcome)}"
    said = [f"From {start}, the run {endings.get(series.attrs['status']) or fate}."]
    if outcome is not None:
        if series.attrs["status"] == "completed" and (outcome["regime"].item() == "unresolved" or outcome["neutral"]):
            said.append(f"It has {last} {end}.")
        if series.attrs["status"] == "stalled" and (note := _notes(outcome).item()):
            said.append(f"It has {last} there: {note}.")
    deaths = {name: t for name, t in series["extinction_time"].to_series().items() if t > 0}
    return said + [f"The density {name} reaches zero at t = {t:.4g}." for name, t in [*deaths.items()][:MOST]]


def sample(found: list[Fate]) -> list[str]:
    """Where a sample of starts leads."""
    total = sum(len(fate.starts) for fate in found)
    if len(found) == 1:
        said = [f"All {total} sampled starts lead to {found[0].words}."]
    else:
        parts = [f"{len(f.starts)} lead{'s' * (len(f.starts) == 1)} to {f.words}" for f in found[:MOST]]
        parts += ["the rest are in the table below"] * (len(found) > MOST)
        said = [f"Of {total} sampled starts, {'; '.join(parts)}."]
    if sum(fate.regime != "unresolved" for fate in found) > 1:
        said.append("So the outcome depends on the start.")
    if any(fate.on_continuum for fate in found):
        said.append("On a continuum, the start decides just where a run ends up.")
    return [*said, "Starts outside the sample may do something else."]


def cycle(found: LimitCycle) -> str:
    """The period and stability of a cycle."""
    head = f"The cycle of period {found.period:.5g}" + (f" ({in_seasons(found.seasons)})" if found.seasons else "")
    if found.neutral:
        return f"{head} is one of a family of neutral cycles, so a disturbance moves the run to a neighbour."
    others = np.delete(found.multipliers, [] if found.seasons else abs(found.multipliers - 1).argmin())
    modulus = abs(others).max()
    size = f"{modulus:.3g}" if modulus >= float(_SMALLEST_MULTIPLIER) else f"below {_SMALLEST_MULTIPLIER}"
    largest = f"{'apart from the trivial 1, ' * (not found.seasons)}its largest multiplier has modulus {size}"
    doubt = f" But {found.note}." * bool(found.note)
    return f"{head} is {'stable' if found.stable else 'unstable'}: {largest}.{doubt}"


def exponents(spectrum: np.ndarray, series: xr.Dataset, fate: Fate, seasonal: bool = False) -> str:
    """What the Lyapunov spectrum along a run says of irregular motion."""
    t, head = series.attrs["t_end"], "The irregular motion"
    if deep := [name for name in fate.survivors if abs(series[name].values[1:]).min() < _DEEP_TROUGH]:
        return (
            f"{head} takes {in_words(deep)} below {_DEEP_TROUGH:g}, as happens near a loop of saddles. A Lyapunov "
            "exponent says little there, and a real population would be lost."
        )
    # One exponent of sustained motion is zero, so the nearest to zero shows the error. Under seasons none need be.
    clear = spectrum[0] > max(_TIME_ERROR / t, 0 if seasonal else _ZERO_ERROR * abs(spectrum).min())
    reading = "It is clearly positive, the mark of chaos." if clear else "That is too small to establish chaos."
    if seasonal and abs(spectrum[0]) < _TIME_ERROR / t:
        reading += " Under seasons, an exponent of zero marks a second rhythm that is out of step with them."
    return f"{head} has a largest Lyapunov exponent of about {spectrum[0]:.2g}, in a run to t = {t:g}. {reading}"


def invasion(graph: InvasionGraph) -> list[str]:
    """Whether the community is permanent, and why."""
    names = ["+".join(members) for members in graph.populations]
    community = f"community of {in_words(names)}" if len(names) > 1 else f"population of {in_words(graph.species)}"
    spread = [name for name, members in zip(names, graph.populations, strict=True) if len(members) > 1]
    each = "it" if len(names) == 1 else "each population" if spread else "each species"
    verdicts = {
        True: f"The {community} is permanent: {each} recovers from rarity, provided that densities stay bounded.",
        False: f"The {community} is not permanent.",
        None: f"Whether the {community} is permanent is undecided.",
    }
    together = f"The classes in {in_words(spread)} count as one population{' each' * (len(spread) > 1)}."
    return [together] * (bool(spread) and len(names) > 1) + [verdicts[graph.permanent], graph.reason]


def _event(diagram: Diagram, point: Point) -> tuple[str, bool]:
    """A bifurcation in words, and whether a stable state takes part in it."""
    value, text = point.parameters[diagram.parameter], _EVENTS[point.kind]
    through, stable = [], False
    branches: Any = diagram.cycles if point.period else diagram.branches
    for branch in branches:
        distance = abs(branch.parameter - value) / np.ptp(diagram.range)
        here = distance <= _AT_PARAMETER
        if point.kind == "infinite-period":
            here[-1] |= branch.end == point.kind and distance[-1] <= _AT_INFINITE_PERIOD
        for name, x in {} if point.period else branch.state.items():
            here &= abs(x - point.state[name]) <= _AT_STATE * (np.median(abs(x)) + abs(x))
        stable |= bool(branch.stable[np.convolve(here, [1, 1, 1])[1:-1] > 0].any())
        through += [] if point.period or not here.any() else [in_words(branch.present)]
    if point.kind == "transcritical" and point.period:
        text = "a missing population's growth rate on a cycle changes sign (a transcritical point of cycles)"
    elif point.pitchfork:
        text = "two equilibria branch off a third"
    elif point.kind == "transcritical" and not diagram.model.signed and len(set(through)) == 2:
        text = "the equilibrium with {} meets that with {} (a transcritical point)".format(*dict.fromkeys(through))
    elif point.l1 and point.omega:
        kind = "supercritical" if point.l1 < 0 else "subcritical"
        born = ("a stable cycle" if point.l1 < 0 and stable else "an unstable cycle") + " of period"
        text = f"{born} {2 * np.pi / point.omega:.4g} branches off an equilibrium (a {kind} Hopf point)"
    note = f" {point.note[:1].upper()}{point.note[1:].rstrip('.')}." if point.note else ""
    return f"At {show(point.parameters)}, {text}.{note}", stable


def points(diagram: Diagram) -> Output:
    """Every bifurcation in words, and what the diagram leaves open."""
    texts = []
    for point in diagram.points:
        text, stable = _event(diagram, point)
        text += "" if point.period else f" There, {state(point.state)}."
        texts.append(text + " No stable state takes part." * (not stable))
    texts = [*(texts or ["We found no bifurcation in this range."]), *diagram.notes]
    texts += [f"On the {repr(branch)[1:-1]}, {branch.note}." for branch in diagram.cycles if branch.note]
    return Output("\n".join(texts), "<ul>" + "".join(f"<li>{_html(text)}</li>" for text in texts) + "</ul>")


def orbits(diagram: OrbitDiagram | None) -> list[str]:
    """Where an orbit diagram has irregular motion."""
    values = [each.value for each in diagram.attractors if each.regime == "irregular"] if diagram else []
    if not diagram or not values:
        return []
    decimals = 1 - int(np.floor(np.log10(np.ptp(diagram.values))))  # further digits would depend on rounding, in chaos
    low, high = (round(value, decimals) for value in (min(values), max(values)))
    where = f"from about {low:g} to {high:g}" if low < high else f"near {low:g}"
    said = f"Some runs end in irregular motion, at values of {diagram.parameter} {where}."
    return [said] + [diagram.note] * bool(diagram.note)


def bifurcations(diagram: Diagram) -> list[str]:
    """The bifurcations in which a stable state takes part, and what the diagram leaves open."""
    count, (low, high) = len(diagram.points), diagram.range
    said = [
        f"For {diagram.parameter} from {low:g} to {high:g} we found {count or 'no'} bifurcation{'s' * (count != 1)}."
    ]
    said += [f"This is with {in_words(diagram.totals)}, as at the start."] if diagram.totals else []
    visible = [text for text, stable in (_event(diagram, point) for point in diagram.points) if stable]
    said += [f"A stable state takes part in {len(visible) or 'none'} of them."] * (len(visible) < count)
    visible = [text + f" This happens in {n} places." * (n > 1) for text, n in Counter(visible).items()]
    said += visible[:MOST] + ["The rest are listed under the diagram."] * (len(visible) > MOST)
    return said + list(diagram.notes[:MOST]) + ["More notes are under the diagram."] * (len(diagram.notes) > MOST)

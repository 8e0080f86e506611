"""The model: equations as text, with values for their parameters."""

import copy
import functools
import os
import re
from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from popmodels.model.advice import about_variable
from popmodels.model.display import show
from popmodels.model.errors import ModelError, finite, positive, shorten, unknown
from popmodels.model.hooks import provider
from popmodels.model.latex import name_to_latex, to_latex
from popmodels.model.matrix import MatrixSystem
from popmodels.model.parse import parse_expression
from popmodels.model.periods import NotPeriodicError, period_formula, value_of
from popmodels.model.syntax import NAME
from popmodels.model.system import TIME, RateTexts, Shapes, System

# Results hold one array per variable beside arrays with these names.
RESERVED = ("t", "t_end", "species", "extinction_time", "status", "survives", "regime", "attractor")

_VALUES_PER_ROW = 6  # of typeset parameters, which is what fits the width of a notebook
_NAMES_IN_EXAMPLE = 9  # in a message's example of a start: more than `shorten` has room for
_SYSTEMS_KEPT = 512  # more sets of equations than a session works with, while a loop that makes them cannot fill memory


class Model:
    """A system of ordinary differential equations, written as text. Models are immutable.

    Parameters
    ----------
    equations
        For each variable, the text of its rate of change. ``t`` is the time, unless a parameter has that name.
    parameters
        A value for every other name in the text. With arrays among them the model is in matrix form: variables are
        vectors, and ``A@x`` is a matrix product.
    initial
        The default start.
    domain
        Inequalities, such as ``"x < 100"``, that say where the equations are valid.
    signed
        Variables that may be negative. All others are densities.
    period
        The length of a season, as a number or a formula in the parameters. By default it is worked out from the rates.

    Examples
    --------
    >>> model = Model({"x": "r*x*(1 - x/K)"}, {"r": 1, "K": 4}, initial={"x": 0.1})
    >>> model.with_parameters(K=6).parameters["K"]
    6.0
    """

    def __init__(
        self,
        equations: Mapping[str, str],
        parameters: Mapping[str, Any] | None = None,
        *,
        initial: Mapping[str, Any] | None = None,
        domain: Iterable[str] | str | None = None,
        signed: Iterable[str] | str | None = None,
        period: float | str | None = None,
    ) -> None:
        parameters = {} if parameters is None else parameters
        _check_names(equations, parameters)
        texts = _converted("equations", equations, _text, "The equation of")
        self._equations = {name: str(text) for name, text in texts.items()}  # plain text, even if it came with a tree
        self._parameters = _converted("parameters", parameters, _value, "Parameter")
        self._domain, self._signed = _texts(domain, "domain"), _texts(signed, "signed")
        for name in self._signed:
            if name not in equations:
                raise unknown("signed variable", name, equations)
        shapes = tuple((name, getattr(value, "shape", ())) for name, value in self._parameters.items())
        self._system = _system(tuple(texts.items()), shapes, self._domain, self._signed)
        self._p = self._system.pack(self._parameters.values())
        self._given_start = initial if initial is None or not isinstance(initial, Mapping) else dict(initial)
        self._initial = read_start(self, initial)
        self._given_period = period if period is None or isinstance(period, str) else positive(period, "period")
        if period is not None:
            try:
                season_formula(self)
            except NotPeriodicError as error:
                raise ModelError(f"The model does not have the period {period}: {error}.").about("period") from None

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables, in order."""
        return self._system.variables

    @property
    def equations(self) -> Mapping[str, str]:
        """The text of each rate."""
        return MappingProxyType(self._equations)

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The value of each parameter: a float, or an array in matrix form."""
        return MappingProxyType(self._parameters)

    @property
    def initial(self) -> Mapping[str, float]:
        """The default start; empty if there is none."""
        return MappingProxyType(self._initial)

    @property
    def domain(self) -> tuple[str, ...]:
        """The inequalities that say where the equations are valid."""
        return self._domain

    @property
    def signed(self) -> tuple[str, ...]:
        """The variables that may be negative."""
        return self._signed

    @property
    def period(self) -> float | None:
        """The length of a season; None if the rates do not depend on time, or do not repeat."""
        try:
            return float(value_of(season_formula(self), self._parameters))
        except NotPeriodicError:
            return None

    @property
    def symbols(self) -> dict[str, sp.Symbol]:
        """The SymPy symbol of each variable and parameter, and of the time if the rates have it."""
        time = [TIME] if self._system.timed else []
        return {s.name: s for s in (*self._system.x, *self._system.p, *time) if not s.is_Dummy}

    @property
    def rhs(self) -> sp.Matrix:
        """The rates as a SymPy column."""
        return sp.Matrix(self._system.written)

    @property
    def jacobian(self) -> sp.Matrix:
        """The Jacobian as a SymPy matrix."""
        return self.rhs.jacobian(self._system.x)

    def expression(self, text: str) -> sp.Expr:
        """Read a formula in this model's variables and parameters, as a SymPy expression."""
        return parse_expression(_text(text, "A formula"), self.symbols, "the formula")

    def with_parameters(self, /, *mappings: Mapping[str, Any], **changes: Any) -> "Model":
        """The same equations with other parameter values, given as ``K=6`` or ``{"K": 6}``. This compiles nothing."""
        if not all(hasattr(given, "items") for given in mappings):
            raise ModelError(f"Name each value, as in with_parameters(K=6) or {{'K': 6}}, not {shorten(mappings)}.")
        changes = {name: value for given in (*mappings, changes) for name, value in given.items()}
        for name in changes:
            if name not in self._parameters:
                is_start = name == "initial" or name in self.variables
                advice = "A start is given to the tool, as in simulate(model, t, initial={...})." * is_start
                raise unknown("parameter", name, self._parameters, advice)
        return _rebuild(self._equations, self._parameters | changes, self._given_start, *self._options())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a TOML file that ``popmodels.load`` reads back."""
        provider("save")(self, path)

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError("Models are immutable. Use with_parameters, or build a new Model.")
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self._equations, self._parameters, self._given_start, *self._options())

    def _options(self) -> tuple[Any, ...]:
        return self._domain, self._signed, self._given_period

    def _identity(self) -> tuple[Any, ...]:
        values = sorted((name, np.shape(v), np.asarray(v).tobytes()) for name, v in self._parameters.items())
        texts = tuple(self._equations.items()), self._domain, frozenset(self._signed), self._given_period
        return texts, tuple(values), tuple(self._initial.items())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        lines = [f"d{name}/dt = {rate}" for name, rate in self._equations.items()]
        if self._parameters:
            values = {
                name: f"array({' x '.join(map(str, value.shape))})" if np.ndim(value) else value
                for name, value in self._parameters.items()
            }
            lines.append(f"with {show(values)}")
        if self._domain:
            lines.append(f"where {' and '.join(self._domain)}")
        if self.period:
            lines.append(f"period {show(self.period)}")
        return "\n".join(lines)

    def _repr_latex_(self) -> str:
        rates = [rf"\frac{{d{name_to_latex(x)}}}{{dt}} &= {to_latex(rate)}" for x, rate in self._equations.items()]
        values = [_parameter_to_latex(name, value) for name, value in self._parameters.items()]
        notes = [values[i : i + _VALUES_PER_ROW] for i in range(0, len(values), _VALUES_PER_ROW)]
        if self._domain:
            notes.append([to_latex(text) for text in self._domain])
        if self.period:
            notes.append([rf"\text{{period }} {to_latex(show(self.period))}"])
        rows = rates + [r"&\quad " + r",\quad ".join(note) for note in notes]
        return r"$$\begin{aligned}" + r" \\[1ex] ".join(rows) + r"\end{aligned}$$"


def _parameter_to_latex(name: str, value: Any) -> str:
    """A number with its value, and an array with its shape."""
    if np.ndim(value):
        shape = r" \times ".join(map(str, value.shape))
        return rf"{name_to_latex(name)} \in \mathbb{{R}}^{{{shape}}}"
    return f"{name_to_latex(name)} = {to_latex(show(value))}"


def require_model(model: Any) -> Model:
    """``model`` itself, or an error if it is something else."""
    if not isinstance(model, Model):
        raise ModelError(f"Expected a popmodels.Model, not {shorten(model)}. Build one with pm.Model or pm.load.")
    return model


def system_of(model: Model) -> System:
    """All that follows from a model's equations alone."""
    return require_model(model)._system


def with_system(model: Model, system: System, p: NDArray[np.float64]) -> Model:
    """``model`` with other rates behind its text, for a tool's own use. `with_parameters` and pickling undo that."""
    changed = copy.copy(model)
    changed._system, changed._p = system, p
    return changed


def with_start(model: Model, start: Any) -> Model:
    """``model`` with another default start, or with none."""
    return _rebuild(model._equations, model._parameters, start, *model._options())


def given_period(model: Model) -> float | str | None:
    """The period as the user gave it, if at all."""
    return model._given_period


def season_formula(model: Model) -> sp.Expr:
    """The period as a formula in the parameters, or a `NotPeriodicError` that says why there is none."""
    if not model._system.timed:
        raise NotPeriodicError("its rates do not depend on time")
    given: Any = model._given_period
    if isinstance(given, str):
        scalars = {name: model._system.symbols[name] for name, value in model._parameters.items() if not np.ndim(value)}
        given = positive(float(value_of(parse_expression(given, scalars, "the period"), model._parameters)), "period")
    return period_formula(model._system, model._parameters, given)


def parameter_vector(model: Model) -> NDArray[np.float64]:
    """The values of a model's parameters, as its kernels take them."""
    return model._p


def parameter_index(model: Model, name: str) -> int:
    """The position of a scalar parameter in the parameter vector."""
    if not isinstance(name, str) or name not in model._parameters:
        raise unknown("parameter", name, model._parameters)
    if np.ndim(model._parameters[name]):
        raise ModelError(f"Parameter {name} is an array; only a single number can be varied.")
    return model._system.offsets[name]


def read_start(model: Model, initial: Any) -> dict[str, float]:
    """A start as given by a user: a mapping, perhaps partial, or one number for each variable in order."""
    if initial is None:
        return {}
    if not isinstance(initial, Mapping):
        if not isinstance(initial, list | tuple | np.ndarray) or np.shape(initial) != (model._system.n,):
            example = shorten(dict.fromkeys(model.variables[:_NAMES_IN_EXAMPLE], 1))
            raise ModelError(f"A start gives one number for each variable, as in {example}, not {shorten(initial)}.")
        initial = dict(zip(model.variables, initial, strict=True))
    start: dict[str, float] = {}
    for name, value in initial.items():
        try:
            start |= _start_entry(model, name, value)
        except ModelError as error:
            raise error.about("initial", name) from None
    for name, density in zip(model.variables, model._system.density, strict=True):
        if density and start.get(name, 0) < 0:
            raise ModelError(
                f"The start of {name} is {start[name]:g}, but a density cannot be negative. "
                "If the variable may be, list it under signed."
            ).about("initial", name)
    return {name: start[name] + 0.0 for name in model.variables if name in start}


def _start_entry(model: Model, name: str, value: Any) -> dict[str, float]:
    """The start of one variable, or of each element of one vector."""
    if elements := model._system.groups.get(name):
        values = _value(value, f"The start of {name}")
        if np.shape(values) not in ((), (len(elements),)):
            raise ModelError(f"The start of {name} needs 1 or {len(elements)} numbers, not {values.size}.")
        return dict(zip(elements, np.broadcast_to(values, len(elements)).tolist(), strict=True))
    if name not in model.variables:
        raise unknown("variable", name, model.variables, about_variable(str(name)))
    return {name: finite(value, f"The start of {name}")}


def start_vector(model: Model, initial: Any = None) -> NDArray[np.float64]:
    """The checked start as a vector, with the default for whatever ``initial`` leaves out."""
    start = model._initial | read_start(model, initial)
    if missing := [name for name in model.variables if name not in start]:
        example = shorten(dict.fromkeys(missing[:_NAMES_IN_EXAMPLE], 1))
        raise ModelError(f"There is no start for {shorten(', '.join(missing))}. Give one, as in initial={example}.")
    return np.array([start[name] for name in model.variables])


def _rebuild(equations: Any, parameters: Any, initial: Any, domain: Any, signed: Any, period: Any = None) -> Model:
    return Model(equations, parameters, initial=initial, domain=domain, signed=signed, period=period)


@functools.lru_cache(maxsize=_SYSTEMS_KEPT)
def _system(equations: RateTexts, shapes: Shapes, domain: tuple[str, ...], signed: tuple[str, ...]) -> System:
    kind = MatrixSystem if any(shape for _, shape in shapes) else System
    try:
        return kind(equations, shapes, domain, signed)
    except RecursionError:
        raise ModelError("The equations are nested too deeply to work with.") from None


def _check_names(equations: Any, parameters: Any) -> None:
    if not isinstance(equations, Mapping) or not equations:
        raise ModelError(f"Equations map each variable to text, as in {{'x': 'r*x'}}, not {shorten(equations)}.")
    if not isinstance(parameters, Mapping):
        raise ModelError(f"Parameters map each name to a number, as in {{'r': 1}}, not {shorten(parameters)}.")
    for name in (*equations, *parameters):
        if not isinstance(name, str) or not re.fullmatch(NAME, name):
            advice = about_variable(str(name)) or "Use letters, digits and _, and start with a letter."
            argument = "equations" if name in equations else "parameters"
            raise ModelError(f"{shorten(name)} cannot be a name. {advice}").about(argument, str(name))
        if name in equations and name in parameters:
            raise ModelError(f"{name} is both a variable and a parameter. Rename one, or put its value under initial.")
        if name in equations and name in RESERVED:
            raise ModelError(f"A variable cannot be called {name}, which results use for their own. Rename it.")


def _converted(argument: str, entries: Any, convert: Callable[[Any, str], Any], what: str) -> dict[str, Any]:
    """Each entry of one of Model's arguments, checked. ``what`` goes before its name in a message."""
    converted = {}
    for name, value in entries.items():
        try:
            converted[name] = convert(value, f"{what} {name}")
        except ModelError as error:
            raise error.about(argument, name) from None
    return converted


def _text(value: Any, what: str) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return repr(finite(value, what))
    if not isinstance(value, str):
        raise ModelError(f"{what} must be text, such as 'r*x*(1 - x/K)', not {shorten(value)}.")
    return value


def _texts(value: Any, what: str) -> tuple[str, ...]:
    """Nothing, one text or several, as a tuple."""
    if value is None:
        return ()
    items = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(item, str) for item in items):
        raise ModelError(f"{what} must be a list of texts, not {shorten(value)}.")
    return items


def _value(value: Any, what: str) -> Any:
    """A finite float, or a read-only vector or matrix of them."""
    if not isinstance(value, list | tuple) and not getattr(value, "ndim", 0):
        return finite(value, what)
    try:
        array = np.array(value)
    except ValueError:  # rows of different lengths
        array = np.array([])
    if array.dtype.kind not in "iuf" or array.ndim > 2 or not array.size or not np.isfinite(array).all():
        raise ModelError(f"{what} must be a finite number, or a vector or matrix of them, not {shorten(value)}.")
    array = array.astype(np.float64)
    array.setflags(write=False)
    return array

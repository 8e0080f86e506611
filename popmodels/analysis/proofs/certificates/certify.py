"""Certificates for one case: an equilibrium and its stability, or a Hopf point and the sign of l1."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp
from flint import arb, fmpq

from popmodels.analysis.equilibria.exact_roots import precision
from popmodels.analysis.equilibria.find import Equilibrium
from popmodels.analysis.proofs.certificates.balls import Balls, NoBall
from popmodels.analysis.proofs.certificates.certificate import (
    PRECISIONS,
    Certificate,
    Enclosure,
    with_named_numbers,
)
from popmodels.analysis.proofs.certificates.enclosing import (
    Calculus,
    ImaginaryPair,
    Unproved,
    Values,
    enclose_root,
    roots_to_the_right,
)
from popmodels.analysis.proofs.deciding.ratios import RatioField, TooHard, kernels
from popmodels.analysis.proofs.deciding.statements import exact
from popmodels.analysis.tracing.point import Point
from popmodels.model.display import show
from popmodels.model.errors import ModelError, shorten
from popmodels.model.functions import absolute
from popmodels.model.matrix import MAX_WRITTEN_OUT
from popmodels.model.model import Model, parameter_index, parameter_vector, read_start, require_model, system_of
from popmodels.model.seasons import require_autonomous
from popmodels.model.totals import describe_totals, restricted, total_weights

NEAR = 0.01  # a guess may be off by this share of each value, which admits three typed digits and no other point
NEAR_ZERO = 1e-9  # and by this much where the value may be zero: a computed zero is off by less
MAX_WHOLE_POWER = 20  # Hill exponents are far below


def certify(
    model: Model,
    point: Any,
    *,
    hopf: str | None = None,
    face: bool = False,
    parameters: Mapping[str, Any] | None = None,
) -> Certificate:
    """Prove, in ball arithmetic, that there is an equilibrium or a Hopf point near ``point``, and of what kind it is.

    Parameters
    ----------
    point
        One of `equilibria`, a Hopf point of a diagram, or a value for each variable that is right to 1%. A density that
        is given as 0 is exactly zero.
    hopf
        Look for a Hopf point in this parameter, within 1% of its value. A diagram's point needs none.
    face
        Speak only of the face on which the absent variables stay zero, and not of their invasion. The end of a line of
        equilibria needs this, since its eigenvalue across the face is zero.
    parameters
        Values in place of the model's, which may be fractions: ``{"a": "1/3"}``. A float, here or in the model, is the
        decimal that it prints as.

    Examples
    --------
    >>> model = Model({"x": "x*(1 - x/K) - x*y/(1 + x)", "y": "y*(2*x/(1 + x) - 1)"}, {"K": 3})
    >>> certificate = certify(model, {"x": 1, "y": 1.33}, hopf="K")
    >>> certificate.criticality, certificate.l1, certificate.enclose("x + y") < 2.34
    ('supercritical', -0.1237179148, True)
    """
    require_autonomous(model, "certify")
    require_model(model)
    if not isinstance(parameters, Mapping | None):
        raise ModelError(f"parameters map each name to a number, as in {{'a': '1/3'}}, not {shorten(parameters)}.")
    if not isinstance(face, bool):
        raise ModelError(f"face is True or False, not {shorten(face)}. The face is that of the point's zeros.")
    changes = dict(parameters or {})
    if isinstance(point, Point):
        if point.kind != "hopf":
            return Certificate(f"Of a diagram's points only Hopf points can be certified, and this is {point}.")
        changes, hopf = point.parameters | changes, hopf or next(iter(point.parameters))
    for name in [*changes, *([] if hopf is None else [hopf])]:
        parameter_index(model, name)
    changes = {name: _given(name, value) for name, value in changes.items()}
    model = model.with_parameters(changes)
    guess = read_start(model, point.state if isinstance(point, Point | Equilibrium) else point)
    if missing := [name for name in model.variables if name not in guess]:
        raise ModelError(f"The point has no value for {shorten(', '.join(missing))}. Give one for each variable.")
    if system_of(model).large:
        return Certificate(f"The equations are written out for up to {MAX_WRITTEN_OUT} variables only.")

    try:
        case = _Case(model, guess, changes, hopf, face)
    except (Unproved, TooHard) as error:
        return Certificate(_sentence(error))
    for bits in PRECISIONS:
        with precision(bits):
            certificate = case.attempt()
        if certificate.holds or case.calculus.spent:
            break
    return certificate


def _given(name: str, value: Any) -> Fraction:
    return exact(value, f"Parameter {name}")


def _sentence(error: Exception) -> str:
    clause = f"near the point, {error}" if isinstance(error, NoBall) else str(error)
    return f"{clause[0].upper()}{clause[1:]}."


def _values(model: Model) -> dict[sp.Symbol, Fraction]:
    numbers = zip(system_of(model).p, parameter_vector(model).tolist(), strict=True)
    return {symbol: _given(symbol.name, value) for symbol, value in numbers}


def _unrounded(model: Model) -> Model:
    """``model``, with parameters for its numbers if the parser has rounded any."""
    system = system_of(model)
    if not any(e.has(sp.Float) for e in (*system.written, *system.margins)):
        return model
    values = {**dict.fromkeys([*model.equations, *model.variables]), **model.parameters}
    equations = {name: with_named_numbers(text, values) for name, text in model.equations.items()}
    domain = [with_named_numbers(text, values) for text in model.domain]
    parameters = {name: value for name, value in values.items() if value is not None}
    return Model(equations, parameters, domain=domain, signed=model.signed)


def _vanishes(e: sp.Expr, given: Mapping[sp.Symbol, Any]) -> bool:
    """Whether ``e`` is zero whatever the values of its parts that are not rational, once ``given`` is put in."""
    parts = {part: sp.Dummy() for part in kernels(e, *given.values()) if not part.is_Symbol}
    e = e.xreplace(parts)
    for symbol, value in given.items():
        e = e.xreplace({symbol: value.xreplace(parts)})
    try:
        return not e.has(sp.nan, sp.zoo) and not RatioField(kernels(e)).of(e)
    except ZeroDivisionError:
        return False


class _Case:
    """A model's equations with exact numbers, near one point. Each conserved total takes the place of one variable."""

    def __init__(
        self, model: Model, guess: dict[str, float], changes: dict[str, Fraction], hopf: str | None, face: bool
    ) -> None:
        held, unrounded = restricted(model, varying=[*changes, hopf] if hopf else changes), _unrounded(model)
        self.system = system = system_of(unrounded)
        self.calculus, self.face, self.totals = Calculus(), face, describe_totals(held) if held is not model else ()
        self.hopf = model.symbols[hopf] if hopf else None
        self.varied = [] if self.hopf is None else [self.hopf]
        self.parameters = [symbol for symbol in system_of(model).p if not symbol.is_Dummy]
        numbers = _values(held) | _values(unrounded) | {model.symbols[name]: value for name, value in changes.items()}
        self.guess = dict(zip(system.x, guess.values(), strict=True))
        self.densities = [x for x, density in zip(system.x, system.density, strict=True) if density]
        self.absent = [x for x in self.densities if self.guess[x] == 0]
        if self.hopf is not None:
            self.guess[self.hopf] = float(numbers.pop(self.hopf))
        self.fixed: Values = {s: fmpq(*value.as_integer_ratio()) for s, value in numbers.items()}
        self.fixed |= dict.fromkeys(self.absent, fmpq(0))

        rates = [rate.replace(sp.Pow, self._power).replace(sp.Abs, absolute) for rate in system.written]
        given = self._eliminated(held, rates, numbers) if self.totals else {}
        self.state = [given.get(x, x) for x in system.x]
        self.rates = {x: rate.xreplace(given) for x, rate in zip(system.x, rates, strict=True)}
        self.margins = [margin.xreplace(given) for margin in system.margins]
        self.present = [x for x in system.x if x not in self.absent and x not in given]

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
        """A power with its exponent put in if that is a whole parameter, so that ``x^n`` has derivatives at zero."""
        if base.has(*self.system.x) and exponent.is_Symbol and exponent not in self.guess:
            return next((base**k for k in range(MAX_WHOLE_POWER + 1) if self.fixed[exponent] == k), base**exponent)
        return base**exponent

    def _eliminated(self, held: Model, rates: list[sp.Expr], numbers: dict[sp.Symbol, Fraction]) -> dict[Any, sp.Expr]:
        """One variable for each total, as a formula in the others. It is proved here that the totals are kept."""
        x, weights, chosen = self.system.x, total_weights(held), list[int]()
        for i in reversed(range(len(x))):
            if x[i] not in self.absent and np.linalg.matrix_rank(weights[:, [*chosen, i]]) > len(chosen):
                chosen.append(i)
        if len(chosen) < len(weights):
            raise Unproved(f"the point does not have the totals of the model's start, {' and '.join(self.totals)}")
        totals, gone = sp.Matrix(system_of(held).totals), [x[i] for i in chosen]
        formulas = totals.jacobian(gone).LUsolve(-totals.xreplace(dict.fromkeys(gone, 0)))
        given = dict(zip(gone, formulas, strict=True))
        known = given | {s: sp.Rational(value) for s, value in numbers.items()}
        if not all(_vanishes(change, known) for change in totals.jacobian(x) * sp.Matrix(rates)):
            raise Unproved(f"it could not be proved that the equations keep {' and '.join(self.totals)}")
        return given

    def attempt(self) -> Certificate:
        """As much as can be proved at the working precision."""
        proved: dict[str, Any] = {"hopf": self.hopf and self.hopf.name, "totals": self.totals}
        proved["face"] = tuple(x.name for x in self.absent if self.face)
        try:
            at, pair = self._locate()
            state = {x.name: Enclosure.of(at(e)) for x, e in zip(self.system.x, self.state, strict=True)}
            proved |= {"state": state, "parameters": {s.name: Enclosure.of(at(s)) for s in self.parameters}}
            self._classify(at, pair, proved)
        except (Unproved, NoBall) as error:
            return Certificate(_sentence(error), **proved)
        return Certificate(**proved)

    def _locate(self) -> tuple[Balls, ImaginaryPair | None]:
        """Enclose the point, and prove that it is the one meant, is feasible, and has smooth equations around it."""
        rows, pair = [self.rates[x] for x in self.present], None
        guess = {s: arb(value) for s, value in self.guess.items() if s in self.present or s == self.hopf}
        moving = [*guess, *([] if self.face else self.absent)]
        if self.hopf is not None:
            pair = ImaginaryPair(self.calculus, rows, self.present, Balls(self.fixed | guess))
            rows, guess = rows + pair.rows, guess | pair.guess
        box, root = enclose_root(self.calculus, rows, guess, self.fixed)

        around, at = Balls(self.fixed | box, smooth_in=moving), Balls(self.fixed | root)
        for x, rate in self.rates.items():
            value = around(rate)
            if x in self.absent and not (value == 0 or rate.xreplace(dict.fromkeys(self.absent, sp.S.Zero)) == 0):
                raise Unproved(
                    f"the point has {x} = 0, but the rate of {x} could not be proved to be zero on that face"
                )

        found = dict(zip(self.guess, map(at, [*self.state, *self.varied]), strict=True))
        for s, value in found.items():
            if s in self.densities and s not in self.absent and not value > 0:
                raise Unproved(f"the solution's {s} could not be proved positive; if {s} is absent, give it as 0")
        for s, value in found.items():
            if not abs(arb(value) - self.guess[s]) <= NEAR * abs(arb(value)) + NEAR_ZERO * (s not in self.densities):
                where = show({s.name: Enclosure.of(value) for s, value in found.items()})
                raise Unproved(f"the guess is more than {NEAR:.0%} from the solution to which it leads, {where}")
        for margin, strict in zip(self.margins, self.system.strict, strict=True):
            if not (at(margin) > 0 if strict else at(margin) >= 0):
                raise Unproved("the solution could not be proved to lie in the model's domain")
        return at, pair

    def _classify(self, at: Balls, pair: ImaginaryPair | None, proved: dict[str, Any]) -> None:
        """Add to ``proved`` what the eigenvalues and the normal form show. An invariant face splits the eigenvalues."""
        if pair and not at(pair.omega) > 0:
            raise Unproved("the frequency could not be proved positive")
        within, across = (
            self.calculus.jacobian(at, [self.rates[x] for x in block], block).charpoly()
            for block in (self.present, [] if self.face else self.absent)
        )
        inside, inside_sure = roots_to_the_right(pair.others(at) if pair else within)
        outside, outside_sure = roots_to_the_right(across)
        if inside + outside:
            proved["stable"] = False
        if not inside_sure:
            raise Unproved(f"the real part of {'a further' if pair else 'an'} eigenvalue cannot be told from zero")
        if not outside_sure:
            face = " = ".join(x.name for x in self.absent)
            raise Unproved(
                f"the real part of an eigenvalue across the face {face} = 0 cannot be told from zero; "
                "face=True asks about that face alone"
            )
        proved["unstable"] = inside + outside
        if pair:
            try:
                speed, l1 = map(Enclosure.of, pair.normal_form(at, self.hopf, self.state))
            except ZeroDivisionError:
                raise Unproved("the linear equations of the normal form are too close to singular") from None
            if 0 in speed:
                raise Unproved("the speed at which the pair crosses the axis cannot be told from zero")
            proved |= {"omega": Enclosure.of(at(pair.omega)), "speed": speed, "l1": l1}
            if 0 in l1:
                raise Unproved("the coefficient l1 cannot be told from zero, as at a Bautin point or a centre")
            if l1 > 0:
                proved["stable"] = False
        proved.setdefault("stable", True)

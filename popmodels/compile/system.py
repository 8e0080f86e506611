"""A model's equations as machine code: what every numerical tool works with."""

import functools
import math
from functools import cached_property
from typing import Any

import numpy as np

from popmodels.compile.assembly import assemble
from popmodels.compile.deep import deep_kernel, delicate_variables
from popmodels.compile.kernels import Kernel
from popmodels.compile.loops import loop_kernel
from popmodels.model.coordinates import LOGARITHM, PLAIN, Coordinates
from popmodels.model.matrix import MatrixSystem
from popmodels.model.model import Model, system_of
from popmodels.model.pace import clock_positions, pace
from popmodels.model.printing import statements
from popmodels.model.seasons import require_autonomous
from popmodels.model.system import System, derivative


class CompiledSystem:
    """The kernels of a `System`, each compiled on first use and shared by all models that differ only in values.

    Attributes
    ----------
    symbolic
        The system itself, with its symbols and expressions.
    n, density, invariant, populations, strict, large
        As in that system.
    delicate
        For each variable: it is a density whose size matters to a rate however small it is, as in ``x/(x + y)``.
    clock
        The positions of the variables that stand for time, if any.
    logged, coordinates
        The states that the solvers take and give: logarithms where ``logged``, and the values elsewhere. Members of
        populations and delicate densities are logged, so that their depth is kept. Zero is then ``-inf``.
    """

    def __init__(self, symbolic: System) -> None:
        self.symbolic, self.n, self.large = symbolic, symbolic.n, symbolic.large
        self.density, self.invariant, self.strict = symbolic.density, symbolic.invariant, symbolic.strict
        self.populations = symbolic.populations
        self.clock = clock_positions(symbolic)
        self.delicate = self.density & delicate_variables(symbolic)
        self.logged = self.delicate.copy()
        self.logged[[i for members in self.populations for i in members]] = True
        self.coordinates = Coordinates(np.where(self.logged, LOGARITHM, PLAIN))

    def delicate_at(self, p: np.ndarray) -> np.ndarray:
        """``delicate``, with the densities that are so only because a parameter is zero, in any row of ``p``."""
        if p.all():
            return self.delicate
        zero, system = (np.atleast_2d(p) == 0).any(axis=0), self.symbolic
        shapes = system.shapes if isinstance(system, MatrixSystem) else {}
        places = zip(system.blocks.p, system.offsets.values(), strict=True)
        zeros = tuple(s for s, at in places if zero[at : at + math.prod(shapes.get(s, ()))].any())
        return self.density & delicate_variables(system, zeros)

    def kernel(self, expressions: Any) -> Kernel:
        """Compile a nested list of expressions in the system's ``x`` and ``p``."""
        return Kernel.from_expressions(expressions, self.symbolic.x, self.symbolic.p)

    @cached_property
    def field(self) -> Kernel:
        """The rates ``f``."""
        if isinstance(self.symbolic, MatrixSystem):
            return loop_kernel(self.symbolic, self.symbolic.blocks.f, differentiate=False)
        return self.kernel(self.symbolic.f)

    @cached_property
    def growth(self) -> Kernel:
        """The rates ``g``, which are per capita where ``invariant``."""
        if isinstance(self.symbolic, MatrixSystem):
            return loop_kernel(self.symbolic, self.symbolic.blocks.g, differentiate=False)
        return self.kernel(self.symbolic.g)

    @cached_property
    def deep(self) -> Kernel:
        """The rates ``g`` in extended range, which a large system lacks; see `deep`."""
        return deep_kernel(self.symbolic)

    @cached_property
    def jacobian(self) -> Kernel:
        """The matrix of ``df[i]/dx[j]``."""
        if isinstance(self.symbolic, MatrixSystem):
            return loop_kernel(self.symbolic, self.symbolic.blocks.f, differentiate=True)
        return self.kernel([[derivative(f, x) for x in self.symbolic.x] for f in self.symbolic.f])

    @cached_property
    def margin(self) -> Kernel:
        """The domain's margins, which are positive inside it."""
        margins = self.symbolic.margins
        return self.kernel(margins) if margins else Kernel.from_expressions([], (), ())

    @cached_property
    def pace(self) -> int:
        """The address of a kernel for 1 over the longest step that the clock allows, or 0 if it sets no bound."""
        if not (bound := pace(self.symbolic)):
            return 0
        lines, (result,) = statements([bound.formula], {s: f"{array}[{k}]" for s, (array, k) in bound.places.items()})
        return assemble("\n".join([*lines, f"out[0] = {result}"]))

    def inside(self, x: np.ndarray, p: np.ndarray, rounding: float = 0.0) -> np.ndarray:
        """Whether each state lies in the declared domain. The edge belongs to it for ``<=``, and not for ``<``.

        A state counts as on the edge if a relative error of ``rounding`` in its variables could put it there.
        """
        if not len(self.strict):
            return np.ones(np.shape(x)[:-1], bool)
        margins = self.margin(x, p)
        noise = np.zeros_like(margins)
        for one in np.eye(self.n) if rounding else ():
            noise += np.fmax(abs(self.margin(x * (1 + rounding * one), p) - margins), 0)
        return np.asarray(np.where(self.strict, margins > noise, margins >= -noise).all(axis=-1))


_compile = functools.cache(CompiledSystem)


def compiled_system(model: Model) -> CompiledSystem:
    """The machine code of a model's equations."""
    return _compile(system_of(require_autonomous(model, "This tool")))

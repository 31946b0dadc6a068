"""An optimisation problem, as the methods see it."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import NDArray

from cutshape.assembly.assemble import new_vector
from cutshape.assembly.forms import cuts_of, unique
from cutshape.derivatives.functional import Functional
from cutshape.errors import InputError, SolveError
from cutshape.geometry.cut import Cut
from cutshape.geometry.fields import Weights
from cutshape.levelset.part import grid_of
from cutshape.optimise.constraint import Constraint
from cutshape.optimise.kept import Kept
from cutshape.parallel import anywhere
from cutshape.quadrature.rules import Array
from cutshape.solve.inputs import Inputs
from cutshape.timing import counts


@dataclass(frozen=True)
class Point:
    """An evaluated design."""

    phi: Array
    objective: float
    values: Array
    """The functional of each constraint."""
    excess: Array
    """For each row, sign * (value - bound)."""
    stranded: Array
    """For each problem, the share of its load that no support carries."""
    states: list[Array]


class Model:
    """The objective and the constraints as functions of the nodal values of phi.

    A constraint has one row for each of its bounds. Every method is collective.
    """

    def __init__(
        self,
        objective: Functional,
        phi: fem.Function,
        constraints: Sequence[Constraint],
        keep_solid: Any,
        keep_void: Any,
    ) -> None:
        self.objective, self.phi, self.constraints = objective, phi, list(constraints)
        self.grid = grid_of(phi)
        self.comm, self.h = self.grid.comm, self.grid.spacing
        self.kept = Kept(self.grid, keep_solid, keep_void)
        self.names = [c.name or f"constraint_{i}" for i, c in enumerate(constraints)]
        rows = [(i, *row) for i, c in enumerate(constraints) for row in c._rows()]
        table = np.array(rows, dtype=float).reshape(-1, 4).T
        self.source, self.sign, self.bound = table[0].astype(int), table[1], table[2]
        self.equality = table[3] > 0
        self.cheap = np.array([not constraints[i].functional._problems for i in self.source], bool)
        self.volumes = np.array([_is_volume(constraints[i].functional) for i in self.source], bool)

        functionals = [objective, *(c.functional for c in constraints)]
        self.problems = unique(p for functional in functionals for p in functional._problems)
        self.states = [f for problem in self.problems for f in problem._unknowns.functions]
        self.evaluations = self.krylov = 0
        forms = [form for f in functionals for integral in f._integrals for form in integral.forms]
        cuts = [cut for form in forms if not form.empty() for cut in cuts_of(form)]
        self.cut = next((cut for cut in cuts if cut.phi is phi), None) or Cut(phi)
        self._inputs = Inputs(self.comm, forms, *(p._unknowns.prescribed for p in self.problems))
        for name, functional in zip(["The objective", *self.names], functionals, strict=True):
            _check_dependence(name, functional, phi)

    @cached_property
    def volume(self) -> Functional:
        """The volume of the solid."""
        return Functional(1 * self.cut.inside.dx)

    @cached_property
    def perimeter(self) -> Functional:
        """The size of the interface, weighted by the local cell size."""
        spacing = fem.Function(self.phi.function_space, self.vector(self.h))
        return Functional(spacing * self.cut.dGamma(degree=0))

    def check_start(self) -> None:
        """Refuse a start that cannot move, and volumes that the kept regions rule out."""
        start, kept = self.phi.x.array.copy(), self.kept
        if not anywhere(self.comm, (start < 0) & ~kept.void):
            raise InputError("The inside phase is empty: phi is nowhere negative. Check its sign.")
        if not anywhere(self.comm, ((start >= 0) | kept.void) & ~kept.solid):
            raise InputError(
                "The start has no interface to move: the outside phase is empty. Give it holes, "
                "for instance from cutshape.shapes."
            )
        extremes = np.where(kept.solid, -1e-30, 1.0), np.where(kept.void, 1e-30, -1.0)
        for name, constraint in zip(self.names, self.constraints, strict=True):
            if not _is_volume(constraint.functional):
                continue
            ends = []
            try:
                for values in extremes:
                    self.set(values)
                    ends.append(constraint.functional.value())
            except SolveError:  # such as a reciprocal of no volume
                continue
            finally:
                self.set(start)
            for sign, bound, equal in constraint._rows():
                excess = sign * (np.array(ends) - bound)
                if excess.min() > 0 or (equal and excess.max() < 0):
                    raise InputError(
                        f"{name} cannot reach {bound:.6g}: it is {ends[0]:.6g} with only the kept "
                        f"solid, and {ends[1]:.6g} with all but the kept void. Change the target "
                        "or the kept regions."
                    )

    def set(self, values: Array) -> None:
        """Put nodal values into phi."""
        self.phi.x.array[:] = values

    def evaluate(self) -> Point:
        """Solve for the current phi."""
        self.evaluations += 1
        with self._counting():
            objective = self.objective.value()
            values = np.array([c.functional.value() for c in self.constraints])
        self._inputs.remember()
        return Point(
            self.phi.x.array.copy(),
            objective,
            values,
            self.sign * (values[self.source] - self.bound),
            np.array([problem._stranded for problem in self.problems]),
            [state.x.array.copy() for state in self.states],
        )

    def changed(self) -> bool:
        """Whether phi, a load or any other input differs from the last evaluation."""
        return self._inputs.changed()

    def rows(self) -> list[list[float]]:
        """The sign, the bound and the kind of each row."""
        return list(np.column_stack([self.sign, self.bound, self.equality]).tolist())

    def violation(self, excess: Array) -> Array:
        """How far each row is from being met."""
        return np.where(self.equality, np.abs(excess), np.maximum(excess, 0))

    def unmet(self, point: Point) -> list[str]:
        """The constraints that a design misses by more than 0.5% of their bound, in words."""
        missed = self.violation(point.excess)
        return [
            f"{self.names[i]} at {point.values[i]:.4g} against {bound:.4g}"
            for i, bound, by in zip(self.source, self.bound, missed, strict=True)
            if by > 5e-3 * abs(bound)
        ]

    def restore(self, point: Point) -> None:
        """Undo a trial: put back the design, and the states that the next solves start from."""
        self.set(point.phi)
        for state, values in zip(self.states, point.states, strict=True):
            state.x.array[:] = values

    def excess(self, rows: NDArray[np.intp]) -> Array:
        """The excess of some rows for the current phi."""
        values = [self.constraints[i].functional.value() for i in self.source[rows]]
        return np.asarray(self.sign[rows] * (np.array(values) - self.bound[rows]))

    def gradients(self) -> Array:
        """The gradients of the objective and then of each row, shape (1 + rows, vertices)."""
        with self._counting():
            own = self.objective.gradient(self.phi)
            theirs = [c.functional.gradient(self.phi) for c in self.constraints]
        rows = (sign * theirs[i].array for i, sign in zip(self.source, self.sign, strict=True))
        return np.array([own.array, *rows])

    def products(self, left: Array, right: Array) -> Any:
        """Inner products over the vertices, which run along the last axis of each array."""
        owned = self.grid.num_vertices
        return self.comm.allreduce(left[..., :owned] @ right[..., :owned].T)

    def per_cell(self, gradients: Array) -> Array:
        """How much each functional can change if the interface moves by one cell."""
        return np.asarray(self.products(np.abs(gradients), self.h))

    def vector(self, values: Array) -> la.Vector:
        """Nodal values as a vector."""
        vector = new_vector(self.phi.function_space)
        vector.array[:] = values
        return vector

    @contextmanager
    def _counting(self) -> Iterator[None]:
        before = counts["Krylov iterations"]
        try:
            yield
        finally:
            self.krylov += counts["Krylov iterations"] - before


def _is_volume(functional: Functional) -> bool:
    """Whether it is a function of one constant's integral over a phase, and so monotone."""
    moving = [integral for integral in functional._integrals if integral.functions]
    if len(moving) != 1 or functional._problems:
        return False
    form = moving[0].form
    weights = all(type(c) is Weights and not c.rule.interface for c in form.coefficients())
    geometric = ufl.algorithms.extract_type(form, ufl.classes.GeometricQuantity)
    return weights and not geometric and len(form.coefficients()) == 1


def _check_dependence(name: str, functional: Functional, phi: fem.Function) -> None:
    """Refuse a functional that the design cannot change, and point out forgotten problems."""
    frozen = [
        f"{name} reads {function.name!r}, which a problem solves for, but does not list that "
        "problem, so it is held fixed. Pass problems=[...] to Functional."
        for integral in functional._integrals
        for function in integral.functions
        if hasattr(function, "_cutshape_unknown") and function not in integral.states
    ]
    try:
        functional._depending_on(phi)
    except InputError as error:
        raise InputError(frozen[0] if frozen else f"{name} cannot be used. {error}") from None
    for message in frozen:
        warnings.warn(message, stacklevel=4)

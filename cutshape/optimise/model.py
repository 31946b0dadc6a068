"""An optimisation problem, as the methods see it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from cutshape.assembly.forms import cuts_of, unique
from cutshape.derivatives.functional import Functional
from cutshape.eigen.modal import Modal
from cutshape.facade import core
from cutshape.geometry.cut import Cut, cut_of
from cutshape.optimise.constraint import Constraint, rows_of
from cutshape.optimise.design import Design, vector
from cutshape.optimise.kept import Kept
from cutshape.optimise.terms import Terms
from cutshape.quadrature.rules import Array
from cutshape.shaping.shaping import Shaping
from cutshape.solve.inputs import undisturbed
from cutshape.timing import counts
from cutshape.transient.watch import Watch

_FEASIBLE = 2e-3
"""The share of a cell's motion by which an equality may be missed. No offset enters it."""


@dataclass(frozen=True)
class Point:
    """An evaluated design."""

    phi: Array
    objective: float
    terms: Array
    """The smooth terms whose greatest is the objective. Most objectives are their one term."""
    values: Array
    """The functional of each constraint."""
    excess: Array
    """For each row, sign * (value - bound)."""
    unsupported: Array
    """For each problem, the share of its load that no support carries."""
    states: list[Array]


@dataclass(frozen=True)
class Progress:
    """What an iteration of a stage has come to. As an `Outcome`, but with a point."""

    point: Point | None
    step: float = 0.0
    reason: str = ""
    converged: bool = False


@dataclass
class Effort:
    """The designs solved for in a run, and the Krylov iterations since its last record."""

    evaluations: int = 0
    krylov: int = 0


class Total:
    """The sum of a functional for each level set. Collective."""

    def __init__(self, design: Design, functionals: Sequence[Functional]) -> None:
        self._design, self._functionals = design, functionals

    def value(self) -> float:
        """Its value."""
        self._design.write()
        return sum(functional.value() for functional in self._functionals)

    def gradient(self) -> Array:
        """Its gradient."""
        self._design.write()
        pairs = zip(self._functionals, self._design.functions, strict=True)
        parts = [functional.gradient(phi).array for functional, phi in pairs]
        return self._design.grid.split(self._design.joined(parts))


class Model:
    """The objective and the constraints as functions of the nodal values of phi.

    In the layout stage, phi is the density. A constraint has one row for each of its bounds and
    each of its `Terms`. Every method is collective.

    Attributes:
        values: Those nodal values. What changes them in place need do nothing more.
        terms: How many terms the objective has. They come before the rows in a list of both.
        modal: Which rows bound eigenvalues.
    """

    def __init__(
        self,
        objective: Functional,
        design: Design,
        constraints: Sequence[Constraint],
        kept: Kept,
        shaping: Shaping,
        effort: Effort,
    ) -> None:
        self.objective, self.design, self.constraints = objective, design, list(constraints)
        self.grid, self.values = design.grid, design.values
        self.comm = self.grid.comm
        self.kept, self.shaping, self.effort = kept, shaping, effort
        self.names = [c.name or f"constraint_{i}" for i, c in enumerate(constraints)]
        self._goal = Terms(objective, [(1, 0.0, False)])
        self._bounded = [Terms(c.functional, rows_of(c)) for c in constraints]
        self.terms = len(self._goal.rows)
        rows = [(i, *row) for i, terms in enumerate(self._bounded) for row in terms.rows]
        table = np.array(rows, dtype=float).reshape(-1, 4).T
        self.source, self.sign, self.bound = table[0].astype(int), table[1], table[2]
        self.equality = table[3] > 0
        self.cheap = np.array(
            [not core(constraints[i].functional).problems for i in self.source], bool
        )
        self._clusters = [
            rows
            for i, constraint in enumerate(constraints)
            if any(isinstance(p, Modal) for p in core(constraint.functional).problems)
            for sign in (1, -1)
            if (rows := (self.source == i) & (self.sign == sign) & ~self.equality).any()
        ]
        self.modal = np.any([np.zeros_like(self.cheap), *self._clusters], axis=0)

        self.functionals = [objective, *(c.functional for c in constraints)]
        self.problems = unique(p for f in self.functionals for p in core(f).problems)
        self.states = [f for problem in self.problems for f in problem.states]
        self._forms = [
            form for f in self.functionals for i in core(f).integrals for form in i.forms
        ]
        self._inputs = Watch(self.comm, self._forms, self.problems)

    @property
    def h(self) -> Array:
        """The mesh size at each vertex."""
        return self.grid.spacing

    @cached_property
    def cuts(self) -> list[Cut]:
        """The cut of each level set."""
        cuts = [cut_of(cut) for form in self._forms if not form.empty() for cut in cuts_of(form)]
        return [
            next((cut for cut in cuts if cut.phi is phi), None) or Cut(phi)
            for phi in self.design.functions
        ]

    def cut_cells(self) -> NDArray[np.int32]:
        """The vertices of each owned cut cell."""
        self.design.write()
        cells, numbers = self.design.base.cells, np.arange(len(self.values), dtype=np.int32)
        pairs = zip(self.design.parts(numbers), self.cuts, strict=True)
        return np.vstack([places[cells[cut.cut_cells]] for places, cut in pairs])

    @cached_property
    def volume(self) -> Total:
        """The volume of the solid."""
        return Total(self.design, [Functional(1 * cut.inside.dx) for cut in self.cuts])

    @cached_property
    def perimeter(self) -> Total:
        """The size of the interface, weighted by the local cell size."""
        phi = self.design.functions[0]
        spacing = fem.Function(phi.function_space, vector(phi, self.design.base.spacing))
        return Total(self.design, [Functional(spacing * cut.dGamma) for cut in self.cuts])

    def set(self, values: Array) -> None:
        """Put nodal values into phi."""
        self.values[:] = values
        self.design.write()

    @undisturbed
    def evaluate(self) -> Point:
        """Solve for the current phi."""
        self.design.write()
        self.effort.evaluations += 1
        with self._counting():
            objective, terms = self._goal.evaluate()
            found = [bounded.evaluate() for bounded in self._bounded]
        self._inputs.remember()
        return Point(
            self.values.copy(),
            objective,
            terms,
            np.array([value for value, _ in found]),
            np.array([row for _, excess in found for row in excess]),
            np.array([problem.unsupported for problem in self.problems]),
            [state.x.array.copy() for state in self.states],
        )

    def changed(self) -> bool:
        """Whether phi, a load or any other input differs from the last evaluation."""
        return self._inputs.changed()

    def remember(self) -> None:
        """Take the inputs as they are now for those of the last evaluation."""
        self._inputs.remember()

    def rows(self) -> list[list[float]]:
        """The sign, the bound and the kind of each row."""
        return list(np.column_stack([self.sign, self.bound, self.equality]).tolist())

    def pooled(self, excess: Array) -> Array:
        """The excess by which designs compare. The rows of a bound on eigenvalues get their worst.

        Modes change places from one design to the next, so those rows have no identity.
        """
        result = excess.copy()
        for rows in self._clusters:
            result[rows] = excess[rows].max()
        return result

    def violation(self, excess: Array) -> Array:
        """How far each row is from being met."""
        return np.where(self.equality, np.abs(excess), np.maximum(excess, 0))

    def slack(self, per_cell: Array) -> Array:
        """How closely each row must be met, given what a cell's motion can change."""
        return _FEASIBLE * per_cell

    def holding(self, excess: Array, slack: Array) -> NDArray[np.bool_]:
        """Which rows are met: an inequality exactly, and an equality to within its slack."""
        return np.where(self.equality, np.abs(excess) <= slack, excess <= 0)

    def unmet(self, point: Point) -> list[str]:
        """The constraints that the current design misses, in words."""
        per_cell = self.per_cell(self.gradients()[self.terms :])
        met = self.holding(point.excess, self.slack(per_cell))
        lines = (
            f"{self.names[i]} at {point.values[i]:.4g} against {bound:.4g}"
            for i, bound in zip(self.source[~met], self.bound[~met], strict=True)
        )
        return list(dict.fromkeys(lines))

    def restore(self, point: Point) -> None:
        """Undo a trial: put back the design, and the states that the next solves start from."""
        self.set(point.phi)
        for state, values in zip(self.states, point.states, strict=True):
            state.x.array[:] = values

    def excess(self, rows: NDArray[np.intp]) -> Array:
        """The excess of some rows for the current phi."""
        self.design.write()
        result = np.zeros(len(self.source))
        for i in np.unique(self.source[rows]):
            result[self.source == i] = self._bounded[i].evaluate()[1]
        return result[rows]

    @undisturbed
    def gradients(self) -> Array:
        """Those of the objective's terms and then of each row, shape (terms + rows, vertices)."""
        self.design.write()
        with self._counting():
            each = [t.gradients(self.design) for t in (self._goal, *self._bounded)]
        return self.grid.split(np.vstack(each))

    def products(self, left: Array, right: Array) -> Any:
        """Inner products over the vertices, which run along the last axis of each array."""
        owned = self.grid.num_vertices
        return self.comm.allreduce(left[..., :owned] @ right[..., :owned].T)

    def promise(self, point: Point, gradients: Array, weights: Array, fall: Array) -> float:
        """The fall of a Lagrangian that its gradients predict, if the variables fall as given."""
        result, k = self.products(weights @ gradients, fall), self.terms
        if k > 1:  # the greatest term counts, not the weighted mean
            falls = self.products(gradients[:k], fall)
            result += weights[:k] @ (point.objective - (point.terms - falls).max() - falls)
        if self._clusters:  # and so does the worst row of a cluster
            after = point.excess - self.products(gradients[k:], fall)
            lead = self.pooled(point.excess) - point.excess - (self.pooled(after) - after)
            result += weights[k:] @ lead
        return float(result)

    def per_cell(self, gradients: Array) -> Array:
        """How much each functional can change if the interface moves by one cell."""
        return np.asarray(self.products(np.abs(gradients), self.h))

    @contextmanager
    def _counting(self) -> Iterator[None]:
        before = counts["Krylov iterations"]
        try:
            yield
        finally:
            self.effort.krylov += counts["Krylov iterations"] - before

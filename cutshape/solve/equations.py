"""What the cores of all problems have in common."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cutshape.assembly.assemble import check_finite
from cutshape.assembly.forms import joined
from cutshape.errors import InputError, SolveError
from cutshape.geometry.periodic import Periodic
from cutshape.parallel import anywhere, largest, total
from cutshape.quadrature.rules import Array
from cutshape.solve.anchors import Supports, marks_of, without_levels
from cutshape.solve.inputs import Inputs
from cutshape.solve.kernel import Solve
from cutshape.solve.operator import Operator
from cutshape.solve.origins import Origin
from cutshape.solve.solver import SINGULAR, Solver
from cutshape.solve.system import System
from cutshape.solve.unknowns import Unknowns
from cutshape.timing import counts

type Functions = fem.Function | Sequence[fem.Function]

_BALANCED, _UNBALANCED = 1e-5, 1e-3
"""The shares of a floating piece's data that may be left over in silence, and with a warning."""


class Equations:
    """Equations ``residual = 0``, one linear form for each unknown function.

    Attributes:
        unsupported: The share of the last load that no support carries.
        floated: Whether a solve has met a floating piece.
    """

    kind: str
    """The name of the public class, for messages."""
    extended: Any = None
    """The user's object, if it is of a subclass of their own."""
    residual: list[ufl.Form]
    table: list[list[ufl.Form]]
    """The blocks of the Jacobian."""
    operator: Operator
    inputs: Inputs
    integral: Any = None
    """The kind of `Lagrangian` that it needs, if the plain one cannot differentiate it."""

    def __init__(
        self,
        u: Functions,
        bcs: Sequence[fem.DirichletBC] | None,
        options: Mapping[str, Any] | None,
        prefix: str | None,
        periodic: Periodic | None = None,
    ) -> None:
        functions = list(u) if isinstance(u, Sequence) else [u]
        for function in functions or [None]:
            if not isinstance(function, fem.Function) or len(function.function_space.component()):
                raise InputError(
                    "u must be a whole dolfinx.fem.Function, or a list of them for blocked forms; "
                    f"got {function!r:.60}."
                )
        if not isinstance(options, Mapping | None):
            raise InputError(f"petsc_options must be a dict, not {type(options).__name__}.")
        self.u = u
        self.unknowns = Unknowns(
            functions, [bcs] if isinstance(bcs, fem.DirichletBC) else bcs or (), periodic
        )
        self.options = {key.lstrip("-"): value for key, value in (options or {}).items()}
        self.prefix = prefix or "cutshape_"
        self.unsupported = self.load_size = 0.0
        self.solved = False
        self.floated = False

    @property
    def name(self) -> str:
        names = ", ".join(repr(function.name) for function in self.unknowns.functions)
        prefix = "" if self.prefix == "cutshape_" else f" ({self.prefix})"
        return f"the {self.kind} of {names}{prefix}"

    @property
    def states(self) -> list[fem.Function]:
        """The functions that a solve fills."""
        return self.unknowns.functions

    def loadings(self) -> Iterator["Equations"]:
        """The problem that bears the loads, once for each set of them. Collective."""
        yield self

    def define(self, residual: list[ufl.Form], operator: Operator) -> None:
        self.residual, self.operator = [*map(without_levels, residual)], operator
        self.inputs = Inputs(self.unknowns.comm, residual, self.unknowns.prescribed)
        matrix = [form for row in self.table for form in row]
        self.supports = Supports(marks_of(residual), self.unknowns, matrix)
        self.origin = Origin(self.name, self.unknowns, self.residual)

    @cached_property
    def _multipliers(self) -> list[fem.Function]:
        return self.unknowns.like("multiplier")

    def augmented(self) -> tuple[list[fem.Function], list[ufl.Form]]:
        """The unknowns and their residuals, with those of the `Kernel` once a piece has floated."""
        functions, mean = self.unknowns.functions, self.operator.mean
        if not self.floated:
            return functions, self.residual
        rows = [*map(joined, zip(self.residual, mean.rows(self._multipliers), strict=True))]
        return functions + self._multipliers, rows + mean.rows(functions)

    def update(self) -> None:
        """As `solve`, but through a user's subclass, which may extend that. Collective."""
        (self.extended or self).solve()

    def solve(self) -> Functions:
        """Solve, unless no input has changed since the last solve. Collective."""
        if self.inputs.changed():
            self.inputs.forget()  # a failure leaves no record of the last solve intact
            self.supports.check(self.name)
            if self.solved:
                self.origin.note_copies(self.unknowns.functions)
            before = self.unknowns.read()
            try:
                self.unknowns.write(self.solution(before))
            except BaseException:
                for function, part in zip(
                    self.unknowns.functions, self.unknowns.parts(before), strict=True
                ):
                    function.x.array[:] = part
                raise
            counts["state solves"] += 1
            self.solved = True
            self.inputs.remember()
        return self.u

    def solution(self, before: Array) -> Array:
        raise NotImplementedError

    def checked_solver(self) -> Solver:
        solver = self.operator.solver()
        if solver.system.empty:
            raise SolveError(
                f"The matrix of {self.name} is zero: its phase is empty. Check the sign of the "
                "level set; cut.inside is where phi < 0."
            )
        return solver

    def inverse(self, solver: Solver, name: str) -> Solve:
        """The solver's work on stacked arrays."""
        system = solver.system
        return lambda load, transpose: system.expand(
            solver.solve(system.restrict(load), name, None, transpose)
        )

    def check_balance(self, solver: Solver, left: Array, load: Array, state: Array) -> None:
        """Refuse data that a floating piece cannot carry, and set the multipliers.

        Args:
            solver: That of the solution.
            left: What the matrix, or the residual, leaves of the data.
            load: The data, best not yet folded.
            state: The solution, whose terms limit the accuracy of the sums.
        """
        unknowns, kernel = self.unknowns, solver.system.kernel
        if kernel is None:
            if self.floated:
                unknowns.write(unknowns.zeros(), self._multipliers)
            return
        solve = self.inverse(solver, self.name)
        load = unknowns.folded(np.abs(load))
        sizes = load + 1e-7 * solver.system.magnitudes(state)
        for field in unknowns.fields:  # a speck's load is nothing beside the rest
            whole = total(unknowns.comm, load[field.owned] * solver.system.free[field.owned])
            sizes[field.owned] += 1e-3 * whole * kernel.pins[field.owned]
        share, excess = kernel.imbalance(solve, left, sizes)
        if share > _BALANCED:
            sums = f"They add up to {_resultant(unknowns, excess)}, or {share:.3%} of their size."
            if share > _UNBALANCED:
                raise SolveError(
                    f"The matrix of {self.name} is singular: a piece floats, with a free "
                    f"constant or rigid motion, and its data do not balance. {sums} {SINGULAR}"
                )
            message = f"The data of a floating piece in {self.name} do not quite balance. {sums}"
            warnings.warn(f"{message} That is spread over it.", RuntimeWarning, stacklevel=5)
        unknowns.write(kernel.excess(solve, left)[0], self._multipliers)
        self.floated = True

    def check_load(self, system: System, load: Array) -> None:
        """Complain of loads that act on nothing, and note the share that no support carries."""
        unknowns, comm = self.unknowns, self.unknowns.comm
        check_finite(comm, load, f"The load of {self.name}")
        size, load = np.zeros_like(load), unknowns.folded(np.abs(load))
        size[unknowns.owned] = load[unknowns.owned] * ~unknowns.fixed[unknowns.owned]
        whole, lost = total(comm, size), total(comm, size[~system.free & ~system.specks])
        if total(comm, size[system.specks]) > 1e-4 * whole:
            raise SolveError(
                f"A piece that floats in {self.name} carries a load, and its isolated term is "
                "missing there or lost in rounding. Check that bcs holds the piece at its anchors, "
                "and scale that term by the modulus over a length squared."
            )
        where = f"the load of {self.name} acts where its matrix has no unknowns, outside the phase"
        remedy = "Use the phase's own measures for the load, or keep the loaded region solid."
        if whole > 0 and lost == whole:
            raise SolveError(f"All of {where}. {remedy}")
        if lost > 1e-9 * whole:
            warnings.warn(f"Part of {where}. {remedy}", RuntimeWarning, stacklevel=5)
        unheld = ~system.free
        for indicator in self.operator.isolated:
            cells = np.flatnonzero(indicator.x.array[indicator.function_space.dofmap.list[:, 0]])
            for field in unknowns.fields:
                unheld[field.positions[field.space.dofmap.list[cells]]] = True
        self.unsupported = total(comm, size[unheld]) / whole if whole else 0.0
        self.load_size = whole

    def respond(self, loads: Array, transpose: bool, guess: Array) -> Array:
        """Solve with the Jacobian of `augmented` at the solution, or its transpose. Collective."""
        unknowns = self.unknowns
        if unknowns.periodic is None:
            return self._response(loads, transpose, guess)
        loads = np.concatenate([*map(unknowns.folded, np.split(loads, 1 + self.floated))])
        parts = np.split(self._response(loads, transpose, guess), 1 + self.floated)
        return np.concatenate([*map(unknowns.repeated, parts)])

    def _response(self, loads: Array, transpose: bool, guess: Array) -> Array:
        comm, size = self.unknowns.comm, len(self.unknowns.fixed)
        if largest(comm, loads) == 0:
            return np.zeros_like(loads)
        name = f"the {'adjoint' if transpose else 'tangent'} of {self.name}"
        check_finite(comm, loads, f"The load of {name}")
        solver, load = self.operator.solver(), loads[:size]
        if (kernel := solver.system.kernel) is None:
            response = self.regular_response(solver, load, name, transpose, guess[:size])
            return np.pad(response, (0, len(loads) - size))
        drift = loads[size:] if self.floated else np.zeros(size)
        both = kernel.solve(self.inverse(solver, name), load, drift, transpose)
        return np.concatenate(both)[: len(loads)]

    def regular_response(
        self, solver: Solver, load: Array, name: str, transpose: bool, guess: Array | None
    ) -> Array:
        system, unknowns = solver.system, self.unknowns

        def start(guess: Array) -> Array:
            gaps = anywhere(unknowns.comm, system.free & (guess == 0))
            return system.restrict(unknowns.extended(guess, 1) if gaps else guess)

        first = None if guess is None else lambda: start(guess)
        return system.expand(solver.solve(system.restrict(load), name, first, transpose))


def _resultant(unknowns: Unknowns, load: Array) -> str:
    """The sums of a load in each field, and its moments about the origin, in words."""

    def text(table: Array) -> str:
        whole = total(unknowns.comm, np.abs(table))
        sums = [total(unknowns.comm, column) for column in table.T]
        listed = ", ".join(f"{s if abs(s) > 1e-9 * whole else 0:.6g}" for s in sums)
        return f"({listed})" if len(sums) > 1 else listed

    parts = []
    for field in (f for f in unknowns.fields if anywhere(unknowns.comm, load[f.owned])):
        forces, dim = load[field.owned], field.space.mesh.geometry.dim
        parts.append(text(forces))
        if field.nodal and field.space.value_shape == (dim,):
            spatial = ((0, 0), (0, 3 - dim))
            moments = np.cross(np.pad(field.points, spatial), np.pad(forces, spatial))
            parts[-1] += f" with a moment of {text(moments[:, 2 * (dim == 2) :])}"
    return " and ".join(parts)

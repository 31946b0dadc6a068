"""Linear problems."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from cutshape.assembly.forms import joined
from cutshape.errors import InputError
from cutshape.geometry.periodic import Periodic
from cutshape.parallel import anywhere, largest, total
from cutshape.quadrature.rules import Array
from cutshape.solve.anchors import across_faces, with_springs, without_levels
from cutshape.solve.blocks import applied, rows_of, table_of, test_spaces, without_views
from cutshape.solve.equations import Equations, Functions
from cutshape.solve.inputs import functions_of
from cutshape.solve.operator import shared_operator
from cutshape.solve.solver import Solver


class LinearEquations(Equations):
    """The core of a `LinearProblem`."""

    kind = "LinearProblem"

    def __init__(
        self,
        a: Any,
        L: Any,
        u: Functions | None,
        bcs: Sequence[fem.DirichletBC] | None,
        periodic: Periodic | None,
        petsc_options: Mapping[str, Any] | None,
        petsc_options_prefix: str | None,
    ) -> None:
        if u is None:
            made = [fem.Function(space, name="u") for space in test_spaces(a)]
            u = made if len(made) != 1 or isinstance(a, Sequence) else made[0]
        super().__init__(u, bcs, petsc_options, petsc_options_prefix, periodic)
        unknowns = self.unknowns
        table = table_of(a, unknowns.spaces, "a")
        self.table = table = [[with_springs(form, unknowns) for form in row] for row in table]
        self.loads = [across_faces(row, periodic) for row in rows_of(L, unknowns.spaces, "L")]
        forms = [*self.loads, *(form for row in table for form in row)]
        read = functions_of(without_views(form, unknowns.functions) for form in forms)
        if any(function in unknowns.functions for function in read):
            raise InputError(
                "The forms of a LinearProblem must not hold its unknown u. Write a with a "
                "ufl.TrialFunction, or use NonlinearProblem."
            )

        def residual(functions: list[fem.Function]) -> list[Any]:
            return [joined(map(applied, row, functions)) for row in table]

        self._boundary_values = unknowns.like("prescribed")
        self.lifting = [*map(without_levels, residual(self._boundary_values))]
        loads = [load if load.empty() else -load for load in self.loads]
        self.define(
            [joined(pair) for pair in zip(residual(unknowns.functions), loads, strict=True)],
            shared_operator(table, unknowns, self.options, self.prefix),
        )

    def solution(self, before: Array) -> Array:
        unknowns = self.unknowns
        solver = self.checked_solver()
        system = solver.system
        data, prescribed = unknowns.unfolded(self.loads), unknowns.prescribed()
        self.check_load(system, data)
        if anywhere(unknowns.comm, prescribed):
            unknowns.write(prescribed, self._boundary_values)
            data -= unknowns.unfolded(self.lifting)
        load = unknowns.folded(data)
        self.load: Array | None = system.restrict(load)
        if system.kernel is None:
            guess = before if self.solved else None
            state = super().regular_response(solver, load, self.name, False, guess)
        else:
            drift = -self.operator.mean.times(prescribed)
            state = system.kernel.solve(self.inverse(solver, self.name), load, drift, False)[0]
        self.check_balance(solver, load, data, prescribed + state)
        return prescribed + state

    def regular_response(
        self, solver: Solver, load: Array, name: str, transpose: bool, guess: Array | None
    ) -> Array:
        """A multiple of the state's own load, as that of compliance is, needs no solve."""
        system, comm = solver.system, self.unknowns.comm
        if self.load is not None and (system.symmetric or not transpose):
            state, wanted = system.restrict(self.unknowns.read()), system.restrict(load)
            for own in (self.load, system.times(state)):
                work = total(comm, own * state)
                factor = total(comm, wanted * state) / work if work else 0.0
                misfit = np.abs(system.expand(wanted - factor * own))
                sizes = [
                    (
                        largest(comm, misfit[field.owned]),
                        largest(comm, load[field.owned] * system.free[field.owned]),
                    )
                    for field in self.unknowns.fields
                ]
                if all(error <= 1e-10 * size for error, size in sizes):
                    return system.expand(factor * state)
            if max(error for error, _ in sizes) < 0.1 * max(size for _, size in sizes):
                guess = factor * self.unknowns.read()
        return super().regular_response(solver, load, name, transpose, guess)

"""Linear problems."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from cutshape.assembly.forms import joined
from cutshape.assembly.submeshes import EntityMaps, keep_maps
from cutshape.errors import InputError
from cutshape.geometry.periodic import Periodic
from cutshape.parallel import anywhere, largest, total
from cutshape.quadrature.rules import Array
from cutshape.solve.anchors import across_faces, with_springs, without_levels
from cutshape.solve.blocks import applied, rows_of, table_of, test_spaces, without_views
from cutshape.solve.inputs import functions_of
from cutshape.solve.operator import shared_operator
from cutshape.solve.problem import Functions, Problem
from cutshape.solve.solver import Solver


class LinearProblem(Problem):
    """Find u with a(u, v) = L(v) for all v, on whatever the level set currently is. Collective.

    Problems with the same ``a``, Dirichlet dofs and options share one matrix and one solver.

    Args:
        a: A bilinear form, or a list of lists of blocks in which None stands for zero.
        L: A linear form, or a list of blocks.
        u: The function that receives the solution, or a list of them. Made if not given.
        bcs: Dirichlet conditions. They apply wherever the phase reaches their dofs.
        periodic: The faces on which the unknowns repeat. A Dirichlet value holds at its images.
        petsc_options: Options for PETSc's KSP. They override the automatic choice.
        petsc_options_prefix: The prefix under which PETSc's command-line options apply.
        entity_maps: Those of any submeshes that the forms read, as in DOLFINx.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        u: Functions | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        periodic: Periodic | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        entity_maps: EntityMaps = None,
    ) -> None:
        keep_maps([a, L], entity_maps)
        if u is None:
            made = [fem.Function(space, name="u") for space in test_spaces(a)]
            u = made if len(made) != 1 or isinstance(a, Sequence) else made[0]
        super().__init__(u, bcs, petsc_options, petsc_options_prefix, periodic)
        unknowns = self._unknowns
        table = table_of(a, unknowns.spaces, "a")
        self._table = table = [[with_springs(form, unknowns) for form in row] for row in table]
        self._loads = [across_faces(row, periodic) for row in rows_of(L, unknowns.spaces, "L")]
        forms = [*self._loads, *(form for row in table for form in row)]
        read = functions_of(without_views(form, unknowns.functions) for form in forms)
        if any(function in unknowns.functions for function in read):
            raise InputError(
                "The forms of a LinearProblem must not hold its unknown u. Write a with a "
                "ufl.TrialFunction, or use NonlinearProblem."
            )

        def residual(functions: list[fem.Function]) -> list[Any]:
            return [joined(map(applied, row, functions)) for row in table]

        self._boundary_values = unknowns.like("prescribed")
        self._lifting = [*map(without_levels, residual(self._boundary_values))]
        loads = [load if load.empty() else -load for load in self._loads]
        self._define(
            [joined(pair) for pair in zip(residual(unknowns.functions), loads, strict=True)],
            shared_operator(table, unknowns, self._options, self._prefix),
        )

    def _solution(self, before: Array) -> Array:
        unknowns = self._unknowns
        solver = self._checked_solver()
        system = solver.system
        data, prescribed = unknowns.unfolded(self._loads), unknowns.prescribed()
        self._check_load(system, data)
        if anywhere(unknowns.comm, prescribed):
            unknowns.write(prescribed, self._boundary_values)
            data -= unknowns.unfolded(self._lifting)
        load = unknowns.folded(data)
        self._load: Array | None = system.restrict(load)
        if system.kernel is None:
            guess = before if self._solved else None
            state = super()._regular_response(solver, load, self._name, False, guess)
        else:
            drift = -self._operator.mean.times(prescribed)
            state = system.kernel.solve(self._inverse(solver, self._name), load, drift, False)[0]
        self._check_balance(solver, load, data, prescribed + state)
        return prescribed + state

    def _regular_response(
        self, solver: Solver, load: Array, name: str, transpose: bool, guess: Array | None
    ) -> Array:
        """A multiple of the state's own load, as that of compliance is, needs no solve."""
        system, comm = solver.system, self._unknowns.comm
        if self._load is not None and (system.symmetric or not transpose):
            state, wanted = system.restrict(self._unknowns.read()), system.restrict(load)
            for own in (self._load, system.times(state)):
                work = total(comm, own * state)
                factor = total(comm, wanted * state) / work if work else 0.0
                misfit = np.abs(system.expand(wanted - factor * own))
                sizes = [
                    (
                        largest(comm, misfit[field.owned]),
                        largest(comm, load[field.owned] * system.free[field.owned]),
                    )
                    for field in self._unknowns.fields
                ]
                if all(error <= 1e-10 * size for error, size in sizes):
                    return system.expand(factor * state)
            if max(error for error, _ in sizes) < 0.1 * max(size for _, size in sizes):
                guess = factor * self._unknowns.read()
        return super()._regular_response(solver, load, name, transpose, guess)

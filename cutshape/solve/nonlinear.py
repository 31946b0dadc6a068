"""Nonlinear problems, by PETSc's SNES."""

from collections.abc import Mapping, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from cutshape.assembly.assemble import check_finite
from cutshape.assembly.forms import derivative, joined
from cutshape.errors import InputError, SolveError
from cutshape.geometry.periodic import Periodic
from cutshape.parallel import anywhere, total
from cutshape.quadrature.rules import Array
from cutshape.solve.anchors import with_springs, without_levels
from cutshape.solve.blocks import applied, rows_of, without_views
from cutshape.solve.equations import Equations, Functions
from cutshape.solve.operator import Operator
from cutshape.solve.solver import Solver, petsc_options, reason_name
from cutshape.timing import counts

_NEWTON = {"snes_rtol": 1e-12, "snes_stol": 1e-8, "snes_max_it": 30}
# A good step that bends a slender member raises the residual, so backtracking would crawl.
_FULL_STEPS, _BACKTRACKING = "basic", "bt"
_SMALLEST_INCREMENT = 1 / 256


class NonlinearEquations(Equations):
    """The core of a `NonlinearProblem`."""

    kind = "NonlinearProblem"

    last_solver: Solver
    """That of Newton's last step."""

    def __init__(
        self,
        F: Any,
        u: Functions,
        bcs: Sequence[fem.DirichletBC] | None,
        periodic: Periodic | None,
        petsc_options: Mapping[str, Any] | None,
        petsc_options_prefix: str | None,
    ) -> None:
        super().__init__(u, bcs, petsc_options, petsc_options_prefix, periodic)
        unknowns = self.unknowns
        rows = [without_views(row, unknowns.functions) for row in rows_of(F, unknowns.spaces, "F")]
        rows = [with_springs(row, unknowns) for row in rows]
        self.table = table = [
            [derivative(row, f, ufl.TrialFunction(f.function_space)) for f in unknowns.functions]
            for row in rows
        ]
        if all(form.empty() for row in table for form in row):
            raise InputError("F does not depend on u. Write it with the Function u itself.")
        self.gap = unknowns.like("gap")
        self.lifting = [without_levels(joined(map(applied, row, self.gap))) for row in table]
        linear = {k: v for k, v in self.options.items() if not k.startswith("snes_")}
        self.define(rows, Operator(table, unknowns, linear, self.prefix))

    def solution(self, before: Array) -> Array:
        unknowns = self.unknowns
        if not self.solved:
            self.first_guess = before
        start = unknowns.extended(before, 3) if self.solved else before
        try:
            state = self._by_any_means(start)
        except SolveError:
            unknowns.write(self.first_guess)
            self._check_state(self.checked_solver(), None)
            raise
        self._check_state(self.last_solver, state)
        # The residual of the first guess stands for the load.
        system = self.last_solver.system
        self.check_load(system, self.unfolded(self.first_guess))
        return np.where(system.free | unknowns.fixed, state, 0.0)

    def _level(self, start: Array) -> Array | None:
        """A constant to add to a start, if the Jacobian leaves its level free but not the residual.

        Radiation, for one, has no slope at a temperature of zero.
        """
        unknowns, comm = self.unknowns, self.unknowns.comm
        unknowns.write(start)
        system, ones = self.checked_solver().system, unknowns.zeros()
        for field in unknowns.fields:
            if system.kernel and field.nodal and field.space.value_size == 1:
                ones[field.owned] = system.kernel.rows[field.owned]
        if not anywhere(comm, ones):
            return None
        residual, size = self._residual_of(start), total(comm, ones * system.magnitudes(ones))
        for level in (1.0, 1e2, 1e4):
            shifted = self._residual_of(start + level * ones)
            change = total(comm, ones * (shifted - residual))
            if abs(change) > 1e-11 * (level * size + total(comm, ones * np.abs(shifted))):
                return level * ones
        return None

    def _residual_of(self, state: Array) -> Array:
        return self.unknowns.folded(self.unfolded(state))

    def unfolded(self, state: Array) -> Array:
        self.unknowns.write(state)
        return np.nan_to_num(self.unknowns.unfolded(self.residual), posinf=0.0, neginf=0.0)

    def _check_state(self, solver: Solver, state: Array | None) -> None:
        """Check the balance of a solution or, if Newton's method has failed, of the data."""
        unknowns = self.unknowns
        first = np.where(unknowns.fixed, unknowns.prescribed(), self.first_guess)
        state, load, left = first if state is None else state, unknowns.zeros(), unknowns.zeros()
        if solver.system.kernel is not None:
            load, left = -self.unfolded(first), -self._residual_of(state)
        self.check_balance(solver, left, load, state)

    def _by_any_means(self, start: Array) -> Array:
        try:
            if (shift := self._level(start)) is not None:
                start, self.first_guess = start + shift, self.first_guess + shift
            return self._at_once(start)
        except SolveError:
            if {"snes_max_it", "ksp_max_it"} & set(self.options):
                raise
        return self._in_increments(self.first_guess)

    def _at_once(self, start: Array) -> Array:
        prescribed = self.unknowns.prescribed()
        try:
            return _Newton(self).run(start, prescribed, 0.0)
        except SolveError:
            if {"snes_type", "snes_linesearch_type"} & set(self.options):
                raise
        return _Newton(self, _BACKTRACKING).run(start, prescribed, 0.0)

    def _in_increments(self, start: Array) -> Array:
        """Follow F(u) = (1 - t) F(start) from t = 0 to 1, and the Dirichlet values likewise."""
        unknowns = self.unknowns
        unknowns.write(start)
        self.checked_solver()
        imbalance, prescribed = unknowns.assemble(self.residual), unknowns.prescribed()
        check_finite(unknowns.comm, imbalance, f"The residual of {self.name}")
        state, done, increment = start, 0.0, 0.25
        while done < 1:
            t = min(done + increment, 1.0)
            try:
                state = _Newton(self).run(
                    state, (1 - t) * start + t * prescribed, (1 - t) * imbalance
                )
                done, increment = t, 1.5 * increment
            except SolveError as error:
                increment /= 4
                if increment < _SMALLEST_INCREMENT:
                    raise SolveError(
                        f"{error} In increments, it got to {done:.0%} of the load."
                    ) from None
        return state


class _Newton:
    """One SNES solve over the owned dofs, to which it is also the matrix and the preconditioner.

    Those hand the work to the problem's own solver, which knows only the free dofs. So that
    SNES can compare norms, each field and each Dirichlet row is weighted into the units of the
    first field's equation.
    """

    _solver: Solver

    def __init__(self, problem: NonlinearEquations, search: str = _FULL_STEPS) -> None:
        self._problem, self._unknowns, self._search = problem, problem.unknowns, search
        self._error: SolveError | None = None

    def run(self, start: Array, prescribed: Array, offset: Array | float) -> Array:
        """Solve ``residual = offset`` with the given Dirichlet values."""
        problem, unknowns = self._problem, self._unknowns
        self._prescribed, self._offset = prescribed, offset
        unknowns.write(start)
        self._solver = problem.checked_solver()
        if (kernel := self._solver.system.kernel) is not None:  # no step changes the mean
            centred = kernel.centred(np.where(unknowns.fixed, prescribed, start))
            start = np.where(unknowns.fixed, start, centred)
        typical, self._stiffness = self._solver.system.stiffness, unknowns.zeros()
        for field, value in zip(unknowns.fields, typical, strict=True):
            self._stiffness[field.positions] = value
        self._weights = np.sqrt(typical[0] / self._stiffness)
        x = PETSc.Vec().createWithArray((start / self._weights)[unknowns.owned], comm=unknowns.comm)
        residual = x.duplicate()
        matrix = PETSc.Mat().createPython((x.getSizes(),) * 2, self, comm=unknowns.comm)
        matrix.setUp()
        snes = PETSc.SNES().create(unknowns.comm)
        prefix = problem.prefix
        given = {k: v for k, v in problem.options.items() if k.startswith("snes_")}
        search: dict[str, Any]
        search = {} if "snes_type" in given else {"snes_linesearch_type": self._search}
        if unknowns.periodic is not None:  # the loads of a uniform cell cancel, but for rounding
            sizes = unknowns.folded(np.abs(problem.unfolded(start))) * self._solver.system.free
            search["snes_atol"] = 1e-13 * total(unknowns.comm, (self._weights * sizes) ** 2) ** 0.5
        try:
            snes.setOptionsPrefix(prefix)
            snes.setFunction(self._residual, residual)
            snes.setJacobian(self._jacobian, matrix)
            with petsc_options(prefix, _NEWTON | search, given):
                snes.setFromOptions()
                ksp = snes.getKSP()
                ksp.setType("preonly")
                ksp.getPC().setType("python")
                ksp.getPC().setPythonContext(self)
                try:
                    snes.solve(None, x)
                except PETSc.Error as error:
                    if (raised := _from_python(error)) is not None:
                        raise raised from None
                    if snes.getConvergedReason() >= 0 and self._error is None:
                        raise
            code, steps, state = (
                snes.getConvergedReason(),
                snes.getIterationNumber(),
                self._stacked(x),
            )
        finally:
            for used in (snes, matrix, residual, x):
                used.destroy()
        counts["Newton steps"] += steps
        if self._error is not None:
            raise self._error
        if code < 0:
            raise SolveError(
                f"Newton's method for {problem.name} failed: PETSc reports "
                f"{reason_name(PETSc.SNES.ConvergedReason, code)} after {steps} iterations. "
                "Try a smaller load, a better first guess in u, or other snes_ options."
            )
        problem.last_solver = self._solver
        return np.where(unknowns.fixed, prescribed, state)

    def _stacked(self, x: PETSc.Vec) -> Array:
        stacked = self._unknowns.zeros()
        stacked[self._unknowns.owned] = x.array_r
        return stacked * self._weights

    def _residual(self, snes: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        unknowns, problem = self._unknowns, self._problem
        unknowns.write(self._stacked(x))
        gap = (self._prescribed - unknowns.read()) * unknowns.fixed
        residual = unknowns.assemble(problem.residual) - self._offset
        if anywhere(unknowns.comm, gap):
            # The linearised effect of the Dirichlet values that the step will bring in.
            unknowns.write(gap, problem.gap)
            residual += unknowns.assemble(problem.lifting)
        residual = np.where(self._solver.system.free, residual, -self._stiffness * gap)
        out.array[:] = (self._weights * residual)[unknowns.owned]

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._unknowns.write(self._stacked(x))
        try:
            self._solver = self._problem.checked_solver()
        except SolveError as error:
            self._error = error

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """The Jacobian times a vector."""
        system, stacked = self._solver.system, self._stacked(x)
        product = system.times(system.restrict(stacked))
        self._answer(product, self._stiffness * stacked, self._weights, out)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """The inverse of the Jacobian times a vector."""
        stacked = self._stacked(x) / self._weights**2
        name = f"a Newton step of {self._problem.name}"
        if self._error is None:
            try:
                system, solve = self._solver.system, self._problem.inverse(self._solver, name)
                if system.kernel is None:
                    step = solve(stacked, False)
                else:
                    step = system.kernel.solve(solve, stacked, np.zeros_like(stacked), False)[0]
                self._answer(
                    system.restrict(step), stacked / self._stiffness, 1 / self._weights, out
                )
            except SolveError as error:
                self._error = error
        if self._error is not None:
            out.set(0.0)
            pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)

    def _answer(self, reduced: Array, elsewhere: Array, weights: Array, out: PETSc.Vec) -> None:
        system = self._solver.system
        stacked = np.where(system.free, system.expand(reduced), elsewhere)
        out.array[:] = (weights * stacked)[self._unknowns.owned]


def _from_python(error: BaseException) -> BaseException | None:
    """What a callback raised, such as Ctrl-C, which petsc4py wraps in an error of its own."""
    cause = error.__cause__
    while isinstance(cause, PETSc.Error):
        cause = cause.__cause__
    return cause

"""A PETSc solver for one assembled system, shared by its states and adjoints."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from petsc4py import PETSc

import numpy as np

from cutshape.errors import SolveError
from cutshape.parallel import anywhere, largest
from cutshape.quadrature.rules import Array
from cutshape.solve import recipes
from cutshape.solve.recipes import Options
from cutshape.solve.system import System, product
from cutshape.timing import counts, timed

type Guess = Callable[[], Array] | None

SINGULAR = (
    "If a piece of the phase floats or hangs on a hinge, hold it with a term such as "
    "phase.isolated(anchors) * inner(u, v) * phase.dx. Check also the Dirichlet conditions, the "
    "ghost penalty, and that a pressure is not free up to a constant."
)
_FACTORISATIONS = ("lu", "cholesky")
_PACKAGE = "pc_factor_mat_solver_type"
_CHOICES = ("ksp_type", "pc_type", "ksp_max_it", _PACKAGE)

tolerance = ContextVar("tolerance", default=1e-10)
"""The relative tolerance of Krylov methods, where the user gives none."""


@contextmanager
def tolerance_of(value: float) -> Iterator[None]:
    """Hold `tolerance` at a value for a while."""
    usual = tolerance.set(value)
    try:
        yield
    finally:
        tolerance.reset(usual)


@contextmanager
def petsc_options(prefix: str, options: Options) -> Iterator[None]:
    """Hold options in PETSc's database for a while. Those from the command line win."""
    database = PETSc.Options(prefix)
    added = [key for key in options if not database.hasName(key)]
    for key in added:
        database[key] = options[key]
    try:
        yield
    finally:
        for key in added:
            del database[key]


def reason_name(reasons: type, code: int) -> str:
    """PETSc's name for why a solver stopped."""
    name = next((name for name, value in vars(reasons).items() if value == code), str(code))
    return f"{name} (DIVERGED_ITS)" if reasons is PETSc.KSP.ConvergedReason and code == -3 else name


class Solver:
    """Solves with a `System`, which it owns. Collective; call `destroy` when done."""

    def __init__(self, system: System, options: Options, prefix: str) -> None:
        self.system, self._prefix, database = system, prefix, PETSc.Options(prefix)
        self._given = options | {key: database[key] for key in _CHOICES if database.hasName(key)}
        self._options: Options = {}
        self._objects: list[Any] = []
        self._ksps: dict[bool, PETSc.KSP] = {}
        self._must_transpose = False

    def solve(self, load: Array, name: str, guess: Guess, transpose: bool) -> Array:
        """Solve for this rank's part of a reduced vector, or raise `SolveError`.

        ``guess`` makes a starting vector, and is called only if the method can use one.
        """
        if largest(self.system.comm, load) == 0:
            return np.zeros_like(load)
        transpose = transpose and not self.system.symmetric
        if transpose and (signs := self.system.signs) is not None:
            flipped = None if guess is None else lambda: signs * guess()
            return signs * self.solve(signs * load, name, flipped, False)
        if not self._options:
            self._options = self._choose()
            if "gamg" in self._options.values() and "ksp_atol" not in self._given:
                self.system.scale_nodes(recipes.elliptic_fields(self.system))
        load = load * self.system.scale
        size = largest(self.system.comm, load)
        result, failure = self._attempt(load, guess, transpose, size)
        chosen = set(_CHOICES) & set(self._given)
        if "INDEFINITE_PC" in failure and not chosen:
            # Chebyshev smoothing rests on an estimate of the spectrum, which can fall short.
            self._release()
            self._options = self._options | recipes.GAUSS_SEIDEL | self._given
            result, failure = self._attempt(load, guess, transpose, size)
        if failure and not chosen and self._options.get("pc_type") not in _FACTORISATIONS:
            message = f"The iterative solve for {name} failed: {failure}. Solving directly instead."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            counts["fallbacks"] += 1
            self._release()
            self._options = recipes.direct(self.system)
            result, failure = self._attempt(load, None, transpose, size)
        if failure and transpose and not self._must_transpose:
            # Some preconditioners have no transpose, and that of SuperLU_DIST is wrong.
            self._must_transpose = True
            result, failure = self._attempt(load, None, transpose, size)
        if failure:
            advice = " Check the petsc_options." if self._given else ""
            raise SolveError(f"The solve for {name} failed: {failure}.{advice} {SINGULAR}")
        return result * self.system.scale

    def _choose(self) -> Options:
        system, given = self.system, self._given
        if given.get("pc_type") in _FACTORISATIONS:
            return recipes.direct(system) | given
        if _PACKAGE in given and "pc_type" not in given:
            general = {} if given[_PACKAGE] == "mumps" else {"pc_type": "lu"}
            return recipes.direct(system) | general | given
        if "pc_type" in given:
            multigrid = recipes.MULTIGRID if given["pc_type"] == "gamg" else {}
            method = {} if "ksp_type" in given else recipes.GMRES
            return recipes.KRYLOV | method | multigrid | given
        small = system.size < recipes.DIRECT_BELOW[system.unknowns.spaces[0].mesh.topology.dim]
        exact = given["ksp_type"] == "preonly" if "ksp_type" in given else small
        options = None if exact else recipes.iterative(system)
        if options and "ksp_type" in given:
            options = {
                k: v for k, v in options.items() if k not in ("ksp_norm_type", "ksp_pc_side")
            }
        return (options or recipes.KRYLOV | recipes.direct(system)) | given

    def _attempt(
        self, load: Array, guess: Guess, transpose: bool, size: float
    ) -> tuple[Array, str]:
        """The solution for the scaled matrix, and what went wrong, if anything."""
        system, comm = self.system, self.system.comm
        explicit = transpose and self._must_transpose

        def times(values: Array) -> Array:
            return product(system.matrix, values, transpose)

        result = np.zeros_like(load)
        b, x = (PETSc.Vec().createWithArray(array, comm=comm) for array in (load, result))
        try:
            with petsc_options(self._prefix, self._options):
                if explicit not in self._ksps:
                    self._ksps[explicit] = self._set_up(explicit)
                ksp = self._ksps[explicit]
                exact = ksp.getType() == "preonly"
                start = None if exact or guess is None else guess() / system.scale
                if start is not None and largest(comm, times(start)) < 1e4 * size:
                    x.array[:] = start
                if not PETSc.Options(self._prefix).hasName("ksp_rtol"):
                    ksp.setTolerances(rtol=tolerance.get())
                ksp.setInitialGuessNonzero(not exact)
                with timed("solve"):
                    (ksp.solveTranspose if transpose and not explicit else ksp.solve)(b, x)
        except PETSc.Error as error:
            return result, f"PETSc reports '{str(error).splitlines()[-1].split('] ')[-1]}'"
        finally:
            b.destroy()
            x.destroy()
        counts["linear solves"] += 1
        counts["Krylov iterations"] += 0 if exact else ksp.getIterationNumber()
        if ksp.getConvergedReason() < 0:
            reason = reason_name(PETSc.KSP.ConvergedReason, ksp.getConvergedReason())
            return result, f"PETSc reports {reason} after {ksp.getIterationNumber()} iterations"
        if anywhere(comm, ~np.isfinite(result)):
            return result, "the solution is not finite"
        # Rounding usually hides a zero pivot from the factorisation.
        factorised = exact and ksp.getPC().getType() in _FACTORISATIONS
        if factorised and largest(comm, times(result) - load) > 1e-3 * size:
            return result, "the matrix is singular"
        return result, ""

    @timed("solver set-up")
    def _set_up(self, transpose: bool) -> PETSc.KSP:
        system, kind = self.system, self._options["pc_type"]
        counts["solver set-ups"] += 1
        matrix = system.matrix
        if system.nested and kind != "fieldsplit":
            matrix = self._keep(matrix.convert("aij", PETSc.Mat()))
        if kind not in (*_FACTORISATIONS, "jacobi"):
            for field in range(len(system.blocks)):
                recipes.attach_rigid_modes(system, field)
        if transpose:
            modes, matrix = matrix.getNearNullSpace(), self._keep(matrix.transpose(PETSc.Mat()))
            if modes.handle:
                matrix.setNearNullSpace(self._keep(modes))
        # GAMG would trust its graph to be exactly symmetric, and hang on several ranks if not.
        if system.symmetric and kind != "gamg":
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        ksp = self._keep(PETSc.KSP().create(system.comm))
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(matrix)
        ksp.setFromOptions()
        if system.nested and kind == "fieldsplit":
            rows = [self._keep(indices) for indices in matrix.getNestISs()[0]]
            pressure = None if "pc_type" in self._given else recipes.pressure_of(system)
            if pressure is not None:
                rows = [rows[1 - pressure], rows[pressure]]
                schur = self._keep(recipes.schur_complement(system, pressure))
                ksp.getPC().setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, schur)
            ksp.getPC().setFieldSplitIS(*((str(i), indices) for i, indices in enumerate(rows)))
        ksp.setUp()
        return ksp

    def _keep(self, created: Any) -> Any:
        self._objects.append(created)
        return created

    def _release(self) -> None:
        self._ksps = {}
        while self._objects:
            self._objects.pop().destroy()

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._release()
        self.system.destroy()
        PETSc.garbage_cleanup(self.system.comm)

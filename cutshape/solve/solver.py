"""A PETSc solver for one assembled system, shared by its states and adjoints."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from petsc4py import PETSc

import numpy as np

from cutshape.assembly.communicators import PetscFailure, failing_together
from cutshape.errors import SolveError
from cutshape.parallel import anywhere, largest, total
from cutshape.quadrature.rules import Array
from cutshape.solve import recipes
from cutshape.solve.bodies import set_levels
from cutshape.solve.recipes import FACTORISATIONS, PACKAGE, Options
from cutshape.solve.system import System, product
from cutshape.timing import counts, timed

type Guess = Callable[[], Array] | None

SINGULAR = (
    "If a piece of the phase floats or hangs on a hinge, hold it with a term such as "
    "physics.isolated_penalty(u, v, phase, modulus, anchors). Check also the Dirichlet conditions, "
    "the ghost penalty, and that an enclosed flow has as much outflow as inflow."
)
_NO_MEMORY = "it ran out of memory"
_MORE_MEMORY = (
    "Use more memory or more nodes, an iterative solver or a coarser mesh, and check any limit "
    "in the options, such as mat_mumps_icntl_23."
)
_TRANSPOSING = ("mumps", "petsc")
_INEXACT = "the preconditioner alone does not solve it, so it needs a Krylov method"
_CHOICES = ("ksp_type", "pc_type", "ksp_max_it", PACKAGE)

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
def petsc_options(prefix: str, defaults: Options, given: Options) -> Iterator[None]:
    """Hold options in PETSc's database for a while. ``given`` beats it; it beats ``defaults``."""
    database = PETSc.Options(prefix)
    before = {key: database.getString(key) for key in given if database.hasName(key)}
    added = {key: value for key, value in defaults.items() if not database.hasName(key)} | given
    for key, value in added.items():
        database[key] = value
    try:
        yield
    finally:
        for key in added:
            del database[key]
        for key, text in before.items():
            database[key] = text or None


def reason_name(reasons: type, code: int) -> str:
    """PETSc's name for why a solver stopped."""
    name = next((name for name, value in vars(reasons).items() if value == code), str(code))
    return f"{name} (DIVERGED_ITS)" if reasons is PETSc.KSP.ConvergedReason and code == -3 else name


class Solver:
    """Solves with a `System`, which it owns. Collective; call `destroy` when done."""

    def __init__(self, system: System, options: Options, prefix: str) -> None:
        self.system, self._prefix, database = system, prefix, PETSc.Options(prefix)
        self._given = {key: database[key] for key in _CHOICES if database.hasName(key)} | options
        self._options: Options = {}
        self._objects: list[Any] = []
        self._ksps: dict[bool, PETSc.KSP] = {}
        self._must_transpose = False
        self.direct_below = recipes.DIRECT_BELOW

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
            self._options = self._choose(name, PETSc.Options(self._prefix).getAll())
            if "pc_type" not in self._given and "pc_fieldsplit_schur_fact_type" in self._options:
                # GMRES needs no spring on a pressure, and one would leave a tiny eigenvalue.
                self.system.pin({0, 1} - {recipes.pressure_of(self.system)})
            multigrid = "gamg" in self._options.values() or self._on_bodies
            if multigrid and "ksp_atol" not in self._given:
                self.system.scale_nodes(recipes.elliptic_fields(self.system))
        load = load * self.system.scale
        size = largest(self.system.comm, load)
        result, failure = self._attempt(load, guess, transpose, size)
        chosen = set(_CHOICES) & set(self._given)
        if "INDEFINITE_PC" in failure and not chosen:
            # Chebyshev smoothing rests on an estimate of the spectrum, which can fall short.
            self._release()
            smoother = recipes.GAUSS_SEIDEL
            self._options = self._choose(name, smoother) | smoother | self._given
            result, failure = self._attempt(load, guess, transpose, size)
        if failure and not chosen and self._options.get("pc_type") not in FACTORISATIONS:
            message = f"The iterative solve for {name} failed: {failure}. Solving directly instead."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            counts["fallbacks"] += 1
            self._release()
            self.system.pin(range(len(self.system.blocks)))
            self._options = recipes.direct(self.system)
            result, failure = self._attempt(load, None, transpose, size)
        if failure and transpose and not self._must_transpose:
            # Some preconditioners have no transpose.
            self._must_transpose = True
            result, failure = self._attempt(load, None, transpose, size)
        if failure:
            advice = " Check the petsc_options." if self._given else ""
            remedy = _MORE_MEMORY if "out of memory" in failure.lower() else SINGULAR
            raise SolveError(f"The solve for {name} failed: {failure}.{advice} {remedy}")
        return result * self.system.scale

    def _choose(self, name: str, named: Iterable[str]) -> Options:
        limit = recipes.direct_limit(self.system, self.direct_below)
        return recipes.choose(self.system, self._given, named, limit, name)

    @property
    def _on_bodies(self) -> bool:
        return self._options["pc_type"] == "mg" and "pc_type" not in self._given

    def _attempt(
        self, load: Array, guess: Guess, transpose: bool, size: float
    ) -> tuple[Array, str]:
        """The solution for the scaled matrix, and what went wrong, if anything."""
        system, comm = self.system, self.system.comm
        transposed = transpose and (self._must_transpose or not self._transposes())

        def times(values: Array) -> Array:
            return product(system.matrix, values, transpose)

        result = np.zeros_like(load)
        b, x = (PETSc.Vec().createWithArray(array, comm=comm) for array in (load.copy(), result))
        try:
            with petsc_options(self._prefix, self._options, self._given):
                if transposed not in self._ksps:
                    self._ksps[transposed] = self._set_up(transposed)
                ksp = self._ksps[transposed]
                exact = ksp.getType() == "preonly"
                start = None if exact or guess is None else guess() / system.scale
                if start is not None and largest(comm, times(start)) < 1e4 * size:
                    x.array[:] = start
                if not PETSc.Options(self._prefix).hasName("ksp_rtol"):
                    ksp.setTolerances(rtol=tolerance.get())
                ksp.setInitialGuessNonzero(not exact)
                solve = ksp.solveTranspose if transpose and not transposed else ksp.solve
                with timed("solve"), failing_together(comm, "A linear solve"):
                    solve(b, x)
                if not exact and system.penalised and ksp.getConvergedReason() > 0:
                    # The first pass is held to the size of the penalised rows alone.
                    first, b.array[:], x.array[:] = result.copy(), load - times(result), 0
                    with timed("solve"), failing_together(comm, "A linear solve"):
                        solve(b, x)
                    result += first
        except PetscFailure as error:
            return result, f"PETSc reports '{error}'"
        finally:
            b.destroy()
            x.destroy()
        counts["linear solves"] += 1
        counts["Krylov iterations"] += 0 if exact else ksp.getIterationNumber()
        if ksp.getConvergedReason() < 0:
            if anywhere(comm, _out_of_memory(ksp.getPC())):
                return result, _NO_MEMORY
            reason = reason_name(PETSc.KSP.ConvergedReason, ksp.getConvergedReason())
            return result, f"PETSc reports {reason} after {ksp.getIterationNumber()} iterations"
        if anywhere(comm, ~np.isfinite(result)):
            return result, "the solution is not finite"
        swept = recipes.GAUSS_SEIDEL.items() <= self._options.items()
        if (swept or self._on_bodies) and _misled(system, ksp, load, result):
            return result, "the matrix is not positive definite"
        # Rounding usually hides a zero pivot from the factorisation.
        if exact and largest(comm, times(result) - load) > 1e-3 * size:
            factorised = ksp.getPC().getType() in FACTORISATIONS
            return result, "the matrix is singular" if factorised else _INEXACT
        return result, ""

    def _transposes(self) -> bool:
        """Whether a transposed solve can be trusted. SuperLU_DIST solves with the matrix itself.

        A Krylov method measures its own residual, so a wrong preconditioner only slows it.
        """
        if self._options.get("ksp_type") != "preonly":
            return True
        return self._options["pc_type"] == "lu" and self._options.get(PACKAGE) in _TRANSPOSING

    @timed("solver set-up")
    def _set_up(self, transpose: bool) -> PETSc.KSP:
        system, kind = self.system, self._options["pc_type"]
        counts["solver set-ups"] += 1
        matrix = system.matrix
        if system.nested and kind != "fieldsplit":
            matrix = self._keep(matrix.convert("aij", PETSc.Mat()))
        if kind not in (*FACTORISATIONS, "jacobi") and not self._on_bodies:
            for field in range(len(system.blocks)):
                recipes.attach_rigid_modes(system, field)
        if transpose:
            modes, matrix = matrix.getNearNullSpace(), self._keep(matrix.transpose(PETSc.Mat()))
            if modes.handle:
                matrix.setNearNullSpace(self._keep(modes))
        # GAMG would trust its graph to be exactly symmetric, and hang on several ranks if not.
        # The flag of a nest reaches its blocks, so only factorisations are told.
        if system.symmetric and kind in (*FACTORISATIONS, "icc"):
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        ksp = self._keep(PETSc.KSP().create(system.comm))
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(matrix)
        with failing_together(system.comm, "Reading a solver's options"):
            ksp.setFromOptions()
        if system.nested and kind == "fieldsplit":
            rows = [self._keep(indices) for indices in matrix.getNestISs()[0]]
            pressure = None if "pc_type" in self._given else recipes.pressure_of(system)
            if pressure is not None:
                rows = [rows[1 - pressure], rows[pressure]]
                schur = self._keep(recipes.schur_complement(system, pressure))
                ksp.getPC().setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, schur)
            ksp.getPC().setFieldSplitIS(*((str(i), indices) for i, indices in enumerate(rows)))
        with failing_together(system.comm, "The set-up of a solver"):
            if self._on_bodies:
                points = system.unknowns.fields[0].points[system.nodes[0]]
                shifts = system.restrict(np.ones(len(system.free))) / system.scale
                set_levels(ksp, points, shifts.reshape(-1, 3), self._keep)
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


def _misled(system: System, ksp: PETSc.KSP, load: Array, solution: Array) -> bool:
    """Whether CG met its tolerance only in the norm of the multigrid cycle. Collective.

    For an indefinite matrix, that norm can mean nothing. For a definite one, it bounds the norm
    that the diagonal gives, and that of the load is its work.
    """
    natural = ksp.getNormType() == PETSc.KSP.NormType.NATURAL
    if not natural or ksp.getConvergedReason() != PETSc.KSP.ConvergedReason.CONVERGED_RTOL:
        return False
    residual, diagonal = load - product(system.matrix, solution), system.diagonal(0)
    left, work, size = (
        total(system.comm, terms)
        for terms in (residual**2 / diagonal, load * solution, diagonal * solution**2)
    )
    return bool(left > (100 * ksp.rtol) ** 2 * abs(work) + 1e-26 * size)


def _out_of_memory(pc: PETSc.PC) -> bool:
    if pc.getType() in FACTORISATIONS and pc.getFactorSolverType() == "mumps":
        return pc.getFactorMatrix().getMumpsInfog(1) in (-5, -7, -13, -19)
    return bool(pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY)

"""The lowest positive eigenvalues of a `Pencil`, by SLEPc's Krylov-Schur method.

They are found as the greatest values mu of M x = mu K x, in the inner product of K. So M may be
singular or indefinite, and is never inverted.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
import scipy.linalg

from cutshape.assembly.communicators import PetscFailure, failing_together
from cutshape.eigen.pencil import Pencil
from cutshape.errors import CutShapeError, SolveError
from cutshape.parallel import largest
from cutshape.quadrature.rules import Array
from cutshape.solve.solver import SINGULAR, tolerance
from cutshape.timing import timed

_INFINITE = 1e-11
"""The share of the greatest |mu| below which mu is taken for zero."""
_ROUGH = 1e-2
"""The relative residual of the search for a mode that has been missed."""
_PATIENCE, _MOST_RESTARTS = 8, 300
"""How many restarts a mode has to show that it is positive, and how many to converge."""


def lowest(pencil: Pencil, needed: int, wanted: int, name: str) -> tuple[Array, Array]:
    """Up to ``wanted`` eigenvalues in rising order, and their modes, with unit mass. Collective.

    Fewer than ``needed`` come back only if there are no more.
    """
    vector, unit = _powered(pencil, 0)
    values, modes = np.zeros(0), np.zeros((0, len(vector)))
    if unit == 0 or wanted <= 0:
        return values, modes
    search, accuracy = _Search(pencil, unit, name), 0.01 * tolerance.get()
    found = search.run(needed, wanted, accuracy)
    while len(found):
        known = len(values)
        values, modes = _ritz(pencil, np.vstack([modes, found]), unit)
        if len(values) == known:
            break
        pencil.deflate(modes)
        # One Krylov space holds one copy of a repeated eigenvalue, so look again in another.
        last = 1 / (unit * values[:wanted][-1])
        search.run(0, 1, _ROUGH * last)
        if search.best < (1 - _ROUGH) * last and len(values) >= needed:
            break
        found = search.run(int(len(values) < needed), 1, accuracy)
        if search.best < (1 + 1e-6) * last and len(values) >= wanted:
            break
    return values[:wanted], pencil.centred(modes[:wanted])


def _powered(pencil: Pencil, seed: int) -> tuple[Array, float]:
    """A random vector after two steps of the power method, and the |mu| that they suggest."""
    vector = pencil.random(seed)
    for _ in range(2):
        vector = pencil.solve(pencil.mass(vector))
        size = largest(pencil.comm, vector)
        vector /= size or 1.0
    return vector, size


def _ritz(pencil: Pencil, vectors: Array, unit: float) -> tuple[Array, Array]:
    """The best pairs in the span of some vectors. Their error is the square of the vectors'."""
    stiffness = pencil.products(vectors, np.array([*map(pencil.stiffness, vectors)]))
    centred = pencil.centred(vectors)
    masses = pencil.products(centred, pencil.masses(centred))
    ratios, mixes = scipy.linalg.eigh((masses + masses.T) / 2, (stiffness + stiffness.T) / 2)
    ratios, mixes = pencil.comm.bcast((ratios[::-1], mixes.T[::-1]))
    finite = ratios > _INFINITE * unit
    return 1 / ratios[finite], (mixes[finite] / np.sqrt(ratios[finite, None])) @ vectors


class _Shell:
    """A function of arrays as PETSc's matrix or preconditioner.

    SLEPc cannot be freed once an error has passed through it. So errors are kept for later, and
    all shells act as the identity until it stops.
    """

    def __init__(self, function: Callable[[Array], Array], errors: list[BaseException]) -> None:
        self._function, self._errors = function, errors

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        values = np.array(x.array_r)
        try:
            y.array[:] = values if self._errors else self._function(values)
        except (CutShapeError, KeyboardInterrupt) as error:
            self._errors.append(error)
            y.array[:] = values

    apply = mult


class _Search:
    """Runs of SLEPc, each from a new random vector, for mu over a unit.

    Attributes:
        best: The greatest mu that the last run saw, converged or not.
    """

    def __init__(self, pencil: Pencil, unit: float, name: str) -> None:
        self._pencil, self._unit, self._name = pencil, unit, name
        self._runs, self.best, self._pending = 0, 0.0, True
        self._errors: list[BaseException] = []

    @timed("eigenvalues")
    def run(self, needed: int, wanted: int, accuracy: float) -> Array:
        """The converged vectors whose mu is positive."""
        pencil, errors = self._pencil, self._errors
        self._runs += 1
        start, size = _powered(pencil, self._runs)
        if size < _INFINITE * self._unit:  # no mass is left
            self.best = 0.0
            return np.zeros((0, len(start)))
        sizes = ((len(start), pencil.size),) * 2
        A, B = (
            PETSc.Mat().createPython(sizes, _Shell(times, errors), comm=pencil.comm)
            for times in (lambda x: pencil.mass(x) / self._unit, self._stiffness)
        )
        eps, vector = SLEPc.EPS().create(pencil.comm), A.createVecRight()
        try:
            vector.array[:] = start / np.sqrt(abs(pencil.products(start, pencil.stiffness(start))))
            eps.setOperators(A, B)
            eps.setInitialSpace([vector])
            self._configure(eps, needed, wanted, accuracy)
            ksp = eps.getST().getKSP()
            ksp.setType("preonly")
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(_Shell(pencil.solve, errors))
            with failing_together(pencil.comm, "An eigenvalue solve"):
                eps.solve()
            if errors:
                raise errors[0]
            found = []
            for i in range(eps.getConverged()):
                if eps.getEigenpair(i, vector).real > _INFINITE:
                    found.append(np.array(vector.array_r))
            if len(found) < needed and eps.getIterationNumber() >= _MOST_RESTARTS:
                raise SolveError(
                    f"Only {len(found)} of the modes of {self._name} have converged after "
                    f"{_MOST_RESTARTS} restarts. The rest are close together, or far above those "
                    "of the reversed load. Ask for fewer, or check the sign of m."
                )
            return np.reshape(found, (len(found), len(start)))
        except (PetscFailure, SystemError) as error:  # slepc4py may raise either
            failure = SolveError(f"SLEPc failed on {self._name}: '{error}'. {SINGULAR}")
            raise next(iter(errors), failure) from None
        finally:
            for used in (eps, vector, A, B):
                with suppress(PETSc.Error, SystemError):
                    used.destroy()

    def _stiffness(self, vector: Array) -> Array:
        result = self._pencil.stiffness(vector)
        if self._pencil.products(vector, result) < -1e-15:
            raise SolveError(
                f"The form a of {self._name} is negative for some motion, as it is under a "
                f"prestress beyond the buckling load, or with too small a penalty. {SINGULAR}"
            )
        return result

    def _configure(self, eps: SLEPc.EPS, needed: int, wanted: int, accuracy: float) -> None:
        size = self._pencil.size
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        eps.setTolerances(accuracy, _MOST_RESTARTS)
        eps.setPurify(False)
        width = 10 if accuracy > 1e-7 else 2 * wanted + 14
        eps.setDimensions(min(wanted, size), min(width, size))

        def watch(_: Any, restarts: int, converged: int, values: Any, errors: Any) -> None:
            self.best = float(np.max(np.real(values), initial=0.0))
            self._pending = int(np.sum(np.real(values) > _INFINITE)) > converged

        def stop(_: Any, restarts: int, most: int, converged: int, asked: int) -> int:
            reasons = SLEPc.EPS.ConvergedReason
            if converged >= asked:
                return int(reasons.CONVERGED_TOL)
            enough = restarts >= _PATIENCE and (converged >= max(needed, 1) or not self._pending)
            if enough or restarts >= most or self._errors:
                return int(reasons.CONVERGED_USER)
            return int(reasons.CONVERGED_ITERATING)

        eps.setMonitor(watch)
        eps.setStoppingTest(stop)

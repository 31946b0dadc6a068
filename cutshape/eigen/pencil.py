"""The two matrices of an eigenvalue problem, on the unknowns of its stiffness."""

from petsc4py import PETSc

import numpy as np
import ufl

from cutshape.parallel import largest, total
from cutshape.quadrature.rules import Array
from cutshape.solve.rows import Block
from cutshape.solve.solver import Solver
from cutshape.solve.system import System, product
from cutshape.solve.unknowns import Unknowns
from cutshape.timing import timed

_MASSLESS = 1e-9
"""The share of its terms below which the mass of a rigid motion is rounding."""
_SPECK = 1e-4
"""The share of all the mass below which a floating piece has no modes of its own."""


def steady(system: System) -> None:
    """Lift the diagonal of tiny cuts by the rounding of a whole cell. Collective.

    With no ghost penalty, their own rounding would leave K indefinite.
    """
    for i, row in enumerate(system.blocks):
        typical, diagonal = (
            system.stiffness[i] * system.scale_of(i).ravel() ** 2,
            system.diagonal(i),
        )
        if total(system.comm, diagonal) > 0:
            vector = row[i].createVecLeft()
            vector.array[:] = 1e-15 * typical * (diagonal < 1e-3 * typical)
            row[i].setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
            vector.destroy()


class Mass:
    """The assembled matrix of the second form, which acts on stacked arrays. Collective.

    Attributes:
        sizes: The sum of the magnitudes in each owned row.
    """

    @timed("assemble")
    def __init__(self, unknowns: Unknowns, forms: list[list[ufl.Form]]) -> None:
        self._unknowns, fields = unknowns, unknowns.fields
        self._blocks = [
            (fields[i].owned.ravel(), fields[j].owned, Block(form, fields[i], False))
            for i, row in enumerate(forms)
            for j, form in enumerate(row)
            if not form.empty()
        ]
        self.sizes = unknowns.zeros()
        for rows, _, block in self._blocks:
            self.sizes[rows] += block.sizes

    def times(self, stacked: Array) -> Array:
        """The product with a stacked array. Ghosts are ignored, and zero in the result."""
        result = self._unknowns.zeros()
        for rows, columns, block in self._blocks:
            result[rows] += block.rows @ block.columns(stacked[columns]).ravel()
        return result


class Pencil:
    """K x = lambda M x, for this rank's part of the vectors of a `System`. Collective.

    A mode is deflated by taking its mass out of M. So are the rigid motions of a free body: every
    load M x then balances, and the springs that make K regular carry nothing.

    Attributes:
        rigid: The rigid motions that count as modes, with unit mass, shape (modes, unknowns).
    """

    def __init__(self, solver: Solver, mass: Mass, name: str) -> None:
        self._solver, self._mass, self._name = solver, mass, name
        self._system = system = solver.system
        self.comm, self.size = system.comm, system.size
        self._sizes = system.restrict(mass.sizes)
        self._motions = self._loads = self._inertia = np.zeros((0, len(self._sizes)))
        self._signs = np.zeros(0)
        self.rigid = self._motions
        if system.kernel is not None:
            for piece in system.kernel.motions():
                self._add_rigid(np.array([*map(system.restrict, piece)]))

    def _add_rigid(self, motions: Array) -> None:
        """Those of one piece. If some have no mass, as in buckling, none is a mode."""
        scales = np.sqrt(self.products(motions * self._sizes, motions).diagonal())
        motions = motions / np.where(scales > 0, scales, 1)[:, None]
        masses, mixes = np.linalg.eigh(self.products(motions, self.masses(motions)))
        felt = np.abs(masses) > _MASSLESS
        motions = (mixes[:, felt] / np.sqrt(np.abs(masses[felt]))).T @ motions
        self._motions = np.vstack([self._motions, motions])
        self._loads = self._inertia = np.vstack([self._inertia, self.masses(motions)])
        self._signs = np.append(self._signs, np.sign(masses[felt]))
        heavy = scales.max() ** 2 > _SPECK * total(self.comm, self._sizes)
        if heavy and (masses > _MASSLESS).all():
            self.rigid = np.vstack([self.rigid, motions])

    def deflate(self, modes: Array) -> None:
        """Send to infinity the eigenvalues of these modes of unit mass, in place of any before."""
        self._loads = np.vstack([self._inertia, self.masses(self.centred(modes))])
        self._signs = np.append(self._signs[: len(self._motions)], np.ones(len(modes)))

    def products(self, left: Array, right: Array) -> Array:
        """Inner products, along the last axis of each array."""
        return np.asarray(self.comm.allreduce(left @ right.T))

    def random(self, seed: int) -> Array:
        """A vector with no symmetry."""
        values = np.random.default_rng([seed, self.comm.rank]).uniform(-1, 1, len(self._sizes))
        return self._system.restrict(self._system.expand(values))

    def masses(self, vectors: Array) -> Array:
        """M times each row of a table."""
        system = self._system
        rows = [system.restrict(self._mass.times(system.expand(vector))) for vector in vectors]
        return np.reshape(rows, vectors.shape)

    def mass(self, vector: Array) -> Array:
        """M, less the deflated modes, times a vector."""
        result = self.masses(vector[None])[0]
        if len(self._signs):
            result -= (self._signs * self.products(self._loads, vector)) @ self._loads
        return result

    def stiffness(self, vector: Array) -> Array:
        """K, with its springs, times a vector."""
        scale = self._system.scale
        return product(self._system.matrix, vector / scale) / scale

    def solve(self, load: Array) -> Array:
        """The inverse of `stiffness`."""
        return self._solver.solve(load, self._name, None, False)

    def centred(self, vectors: Array) -> Array:
        """The rows of a table, less the rigid motions in them."""
        signs = self._signs[: len(self._motions)]
        return np.asarray(vectors - (self.products(vectors, self._inertia) * signs) @ self._motions)

    def lopsided(self) -> str:
        """The name of a form whose matrix is not its own transpose, if there is one."""
        probes = np.array([self.random(seed) for seed in range(3)])
        images = {"m": self.masses(probes)}
        if not self._system.symmetric:  # which the rounding of one tiny cut can deny
            images["a"] = np.array([*map(self.stiffness, probes)])
        for name, image in images.items():
            image = image / (largest(self.comm, image) or 1.0)
            gram = self.products(probes, image)
            if np.abs(gram - gram.T).max() > 1e-10 * np.sqrt(total(self.comm, image**2)):
                return name
        return ""

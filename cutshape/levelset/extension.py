"""From a shape derivative, which lives on the interface, to a smooth speed everywhere."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import NDArray

from cutshape.errors import InputError
from cutshape.geometry.grid import Grid
from cutshape.levelset.part import check_positive, grid_of
from cutshape.parallel import anywhere
from cutshape.solve.operator import Operator
from cutshape.solve.unknowns import Unknowns
from cutshape.timing import timed

# The matrix is as well conditioned as a mass matrix, whatever the mesh size.
_JACOBI = {"ksp_type": "cg", "pc_type": "jacobi"}


@dataclass(frozen=True, kw_only=True)
class Hilbertian:
    r"""Hilbertian extension-regularisation: from a gradient to a smooth normal speed.

    It finds g, zero on kept vertices, such that for all w

    .. math:: \int_D (\alpha h)^2 \nabla g \cdot \nabla w + g w = J'(\phi) w,

    where :math:`\alpha` is ``length``. Moving the interface outwards at speed g lowers J.

    Args:
        length: How far the speed spreads, in cell diameters.
        petsc_options: Options for the solve, in place of conjugate gradients with Jacobi.

    Example:
        >>> gradient = cutshape.Functional(1 * solid.dx).gradient(phi)
        >>> round(integral(levelset.Hilbertian()(phi, gradient) * ufl.dx), 2)  # take w = 1
        -1.0
    """

    length: float = 1.0
    petsc_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        check_positive(self, "length")

    @timed("extension", nested=False)
    def __call__(
        self, phi: fem.Function, gradient: la.Vector, kept: NDArray[np.bool_] | None = None
    ) -> fem.Function:
        """The speed for a gradient. ``kept`` marks the local dofs of phi at which it is zero."""
        grid = grid_of(phi)
        fixed = np.zeros(len(phi.x.array), dtype=bool) if kept is None else np.asarray(kept)
        if anywhere(grid.comm, fixed.dtype != bool or fixed.shape != phi.x.array.shape):
            raise InputError("kept must hold a truth value for each entry of phi.x.array.")
        digests = grid.comm.allgather(hashlib.sha256(fixed.tobytes()).digest())
        operator = grid.cache.once((repr(self), *digests), lambda: self._operator(phi, fixed))
        solver = operator.solver()
        system = solver.system
        load = system.restrict(system.unknowns.folded(gradient.array))
        values = solver.solve(load, "the extension", None, False)
        (speed,) = system.unknowns.like("speed")
        system.unknowns.write(system.expand(values), [speed])
        return speed

    def _operator(self, phi: fem.Function, fixed: NDArray[np.bool_]) -> Operator:
        V = phi.function_space
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        reach = fem.Constant(V.mesh, float(self.length)) * ufl.CellDiameter(V.mesh)
        a = (reach**2 * ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
        bc = fem.dirichletbc(0.0, np.flatnonzero(fixed).astype(np.int32), V)
        options = dict(_JACOBI if self.petsc_options is None else self.petsc_options)
        unknowns = Unknowns([fem.Function(V)], [bc], Grid.of(V).periodic)
        return Operator([[a]], unknowns, options, "cutshape_extension_")

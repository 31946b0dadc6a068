"""Moving the interface along its outward normal."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cutshape.errors import InputError
from cutshape.geometry.grid import Grid
from cutshape.levelset.part import check_positive, grid_of, unit
from cutshape.parallel import anywhere, largest
from cutshape.quadrature.rules import Array
from cutshape.solve.problem import LinearProblem
from cutshape.timing import timed

_MASS_LIKE = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-11}


@dataclass(frozen=True)
class NodalUpdate:
    r"""Subtract ``time * speed`` from the nodal values: :math:`\phi \leftarrow \phi - t g`.

    For a signed distance this is one explicit step of transport. It is also exactly the
    perturbation that the gradient describes.

    Example:
        >>> levelset.NodalUpdate()(phi, cutshape.level_set(msh, lambda x: 1.0), 0.1)
        >>> integral(1 * solid.dx)
        0.7
    """

    def __call__(self, phi: fem.Function, speed: fem.Function, time: float) -> None:
        """Move ``phi`` in place."""
        phi.x.array[:] -= _distances(grid_of(phi), phi, speed, time)


@dataclass(frozen=True, kw_only=True)
class Transport:
    r"""The transport of Wegert et al. (2025): Crank-Nicolson with an interior penalty.

    .. math:: \int_D (\partial_t \phi + \beta \cdot \nabla\phi) \, v
        + \sum_F \int_F c_e h^2 |n_F \cdot \beta| \, [\partial_n \phi] [\partial_n v] = 0.

    The velocity :math:`\beta` is the speed times the normal of phi at the start.

    Args:
        steps: How many time steps to take.
        penalty: The paper's c_e.
        weighted: If false, the largest speed replaces ``|n_F . beta|``. The penalty then moves
            the interface even where the speed is zero, as the paper shows.
        petsc_options: Options for the solves, in place of GMRES with Jacobi.

    Example:
        >>> levelset.Transport()(phi, cutshape.level_set(msh, lambda x: 1.0), 0.05)
        >>> round(integral(1 * solid.dx), 4)
        0.65
    """

    steps: int = 10
    penalty: float = 0.01
    weighted: bool = True
    petsc_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        check_positive(self, "steps", whole=True)
        check_positive(self, "penalty")

    @timed("transport", nested=False)
    def __call__(self, phi: fem.Function, speed: fem.Function, time: float) -> None:
        """Move ``phi`` in place."""
        grid = grid_of(phi)
        _ = grid.interior  # refuses a mesh without ghost cells
        distances = _distances(grid, phi, speed, time)
        problem, start, last, shift, peak = grid.cache.once(repr(self), lambda: self._problem(phi))
        start.x.array[:] = phi.x.array / (largest(grid.comm, phi.x.array) or 1)
        last.x.array[:] = phi.x.array
        shift.x.array[:] = distances / (2 * self.steps)
        peak.value = largest(grid.comm, shift.x.array)
        problem.u.x.array[:] = 0  # a guess left by the last call would make a resumed run differ
        for _ in range(self.steps):
            # Crank-Nicolson is half an implicit step, continued in a straight line.
            last.x.array[:] = 2 * problem.solve().x.array - last.x.array
        phi.x.array[:] = last.x.array

    def _problem(self, phi: fem.Function) -> tuple[Any, ...]:
        V = phi.function_space
        start, last, shift = (fem.Function(V) for _ in range(3))
        peak = fem.Constant(V.mesh, 0.0)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        n, h = ufl.FacetNormal(V.mesh), ufl.CellDiameter(V.mesh)
        beta = shift * unit(ufl.grad(start))
        weight = ufl.avg(abs(ufl.dot(n, beta))) if self.weighted else peak
        jumps = ufl.jump(ufl.grad(u), n) * ufl.jump(ufl.grad(v), n)
        a = (u + ufl.dot(beta, ufl.grad(u))) * v * ufl.dx(degree=2)
        a += self.penalty * ufl.avg(h) ** 2 * weight * jumps * ufl.dS(degree=1)
        options = _MASS_LIKE if self.petsc_options is None else self.petsc_options
        middle = fem.Function(V, name="transport")
        L, prefix = last * v * ufl.dx, "cutshape_transport_"
        problem = LinearProblem(
            a,
            L,
            u=middle,
            periodic=Grid.of(V).periodic,
            petsc_options=options,
            petsc_options_prefix=prefix,
        )
        return problem, start, last, shift, peak


def _distances(grid: Grid, phi: fem.Function, speed: fem.Function, time: float) -> Array:
    """``time * speed`` at the vertices, checked. Collective."""
    V = getattr(speed, "function_space", None)
    if V is None or V.mesh is not grid.mesh or V.ufl_element() != phi.ufl_element():
        raise InputError("The speed must be a Function in the space of phi. Interpolate it there.")
    distances = grid.shared(speed.x.array) * time
    if anywhere(grid.comm, ~np.isfinite(distances)):
        raise InputError("The speed and the time must be finite.")
    return distances

"""The paper's reinitialisation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem

from cutshape.assembly.assemble import assemble_scalar
from cutshape.errors import InputError
from cutshape.geometry.cut import Cut
from cutshape.levelset.part import check_positive, grid_of, once, unit
from cutshape.parallel import anywhere, largest
from cutshape.solve.linear import LinearProblem
from cutshape.timing import timed

_COEFFICIENTS = {"viscosity": 0.5, "interior_penalty": 0.1}


@dataclass(frozen=True, kw_only=True)
class Picard:
    """Solve ``sign(phi_0) (|grad phi| - 1) = 0`` by Picard iteration.

    The sign is smoothed over a cell, and a penalty on the old interface holds it in place.

    Args:
        stabilisation: Artificial ``"viscosity"``, or ``"interior_penalty"``, which is more
            accurate but needs a start close to a signed distance.
        coefficient: The paper's c_r: by default 0.5 for viscosity and 0.1 for the penalty.
        interface_penalty: The paper's gamma_d, for a domain of unit volume. It is scaled to
            the size of the domain.
        tolerance: Stop when no value changes by more than this many cells.
        max_iterations: Stop after this many iterations in any case.
        petsc_options: Options for the solves.
    """

    stabilisation: Literal["viscosity", "interior_penalty"] = "viscosity"
    coefficient: float | None = None
    interface_penalty: float = 20.0
    tolerance: float = 1e-2
    max_iterations: int = 20
    petsc_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.stabilisation not in _COEFFICIENTS:
            raise InputError(
                f"stabilisation is 'viscosity' or 'interior_penalty', not {self.stabilisation!r}."
            )
        check_positive(self, "interface_penalty", "tolerance")
        check_positive(self, "max_iterations", whole=True)
        if self.coefficient is not None:
            check_positive(self, "coefficient")

    @timed("reinitialisation", nested=False)
    def __call__(self, phi: fem.Function) -> None:
        """Reinitialise ``phi`` in place. With no interface, it stays as it is."""
        grid = grid_of(phi)
        negative = phi.x.array < 0
        if not anywhere(grid.comm, negative) or not anywhere(grid.comm, ~negative):
            return
        problem, start, last = once(grid, repr(self), lambda: self._problem(phi))
        start.x.array[:] = last.x.array[:] = phi.x.array / largest(grid.comm, phi.x.array)
        problem.u.x.array[:] = before = phi.x.array.copy()
        for _ in range(self.max_iterations):
            last.x.array[:] = problem.solve().x.array
            if largest(grid.comm, (last.x.array - before) / grid.spacing) < self.tolerance:
                break
            before = np.array(last.x.array)
        phi.x.array[:] = last.x.array

    def _problem(self, phi: fem.Function) -> tuple[Any, ...]:
        V, mesh = phi.function_space, phi.function_space.mesh
        start, last = phi.copy(), phi.copy()
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        h, dx = ufl.CellDiameter(mesh), ufl.dx(domain=mesh, degree=2)
        smoothing = h**2 * ufl.inner(ufl.grad(start), ufl.grad(start))
        sign = start / ufl.max_value(ufl.sqrt(start**2 + smoothing), 1e-150)
        size = assemble_scalar(1 * dx) ** (1 / mesh.topology.dim)
        penalty = fem.Constant(mesh, self.interface_penalty * size)
        c = fem.Constant(mesh, float(self.coefficient or _COEFFICIENTS[self.stabilisation]))

        a = v * sign * ufl.dot(unit(ufl.grad(last)), ufl.grad(u)) * dx
        a += penalty / h * u * v * Cut(start).dGamma
        if self.stabilisation == "viscosity":
            a += c * h * abs(sign) * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
        else:
            jumps = ufl.inner(ufl.jump(ufl.grad(u)), ufl.jump(ufl.grad(v)))
            a += c * ufl.avg(h) ** 2 * jumps * ufl.dS
        result = fem.Function(V, name="reinitialisation")
        return (
            LinearProblem(a, sign * v * dx, u=result, petsc_options=self.petsc_options),
            start,
            last,
        )

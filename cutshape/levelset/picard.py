"""The paper's reinitialisation."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from math import factorial
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem

from cutshape.assembly.assemble import assemble_scalar
from cutshape.errors import InputError, SolveError
from cutshape.geometry.cut import Cut
from cutshape.geometry.grid import Grid
from cutshape.levelset.outline import Outline
from cutshape.levelset.part import check_positive, grid_of, unit
from cutshape.parallel import anywhere, largest
from cutshape.quadrature.rules import Array
from cutshape.solve.problem import LinearProblem
from cutshape.timing import timed

_COEFFICIENTS = {"viscosity": 0.5, "interior_penalty": 0.1}


@dataclass(frozen=True, kw_only=True)
class Picard:
    r"""Solve :math:`\mathrm{sign}(\phi_0) (|\nabla\phi| - 1) = 0` by Picard iteration.

    The sign is smoothed over a cell, and a penalty on the old interface holds it in place.
    No vertex changes sign, and no crossing of an edge moves by more than 1% of that edge. So if
    the slope of phi changes along the interface by more than a few percent a cell, cut cells keep
    some of that.

    Args:
        stabilisation: Artificial ``"viscosity"``, or ``"interior_penalty"``, which is more
            accurate.
        coefficient: The paper's c_r: by default 0.5 for viscosity and 0.1 for the penalty.
        interface_penalty: The paper's gamma_d, for a domain of unit volume. It is scaled to
            the size of the domain.
        tolerance: Stop when no value changes by more than this many cells.
        max_iterations: Stop after this many iterations in any case.
        petsc_options: Options for the solves.

    Example:
        >>> phi.x.array[:] *= 7
        >>> levelset.Picard()(phi)
        >>> round(integral(ufl.grad(phi)[0] * cut.dGamma), 1), round(integral(1 * solid.dx), 2)
        (1.0, 0.6)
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
        outline = Outline(grid, phi.x.array)
        equation = grid.cache.once(repr(self), lambda: _Equation(self, phi))
        equation.pose(phi.x.array, outline)
        # The iteration carries distances uphill, so in a dip or on a flat it has no solution.
        values, sound = phi.x.array, False
        if not outline.has_dips(values):
            with suppress(SolveError):
                values, sound = self._iterate(grid, equation, outline, values)
        if not sound:
            values, _ = self._iterate(grid, equation, outline, outline.rough)
        phi.x.array[:] = outline.imposed(values)

    def _iterate(
        self, grid: Grid, equation: "_Equation", outline: Outline, values: Array
    ) -> tuple[Array, bool]:
        """The last iterate that could be a distance, and whether all of them could."""
        for _ in range(self.max_iterations):
            before, values = values, equation.solve(values)
            if outline.has_dips(values) or outline.overshoots(values):
                return before, False
            if largest(grid.comm, (values - before) / grid.spacing) < self.tolerance:
                break
        return values, True


class _Equation:
    """The linear problem of an iteration. Collective."""

    def __init__(self, settings: Picard, phi: fem.Function) -> None:
        V, mesh = phi.function_space, phi.function_space.mesh
        self._start, self._last = start, last = phi.copy(), phi.copy()
        self._rough, self._held = rough, held = phi.copy(), phi.copy()
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        h, dx = ufl.CellDiameter(mesh), ufl.dx(domain=mesh, degree=2)
        smoothing = h**2 * ufl.inner(ufl.grad(rough), ufl.grad(rough))
        sign = rough / ufl.max_value(ufl.sqrt(rough**2 + smoothing), 1e-150)
        size = assemble_scalar(1 * dx) ** (1 / mesh.topology.dim)
        penalty = fem.Constant(mesh, settings.interface_penalty * size)
        c = fem.Constant(mesh, float(settings.coefficient or _COEFFICIENTS[settings.stabilisation]))

        a = v * sign * ufl.dot(unit(ufl.grad(last)), ufl.grad(u)) * dx
        a += penalty / h * u * v * Cut(start).dGamma
        if settings.stabilisation == "viscosity":
            a += c * h * abs(sign) * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
        else:
            jumps = ufl.inner(ufl.jump(ufl.grad(u)), ufl.jump(ufl.grad(v)))
            a += c * ufl.avg(h) ** 2 * jumps * ufl.dS
        # The penalty cannot hold an interface of next to no size, or a body that has none.
        corners = np.eye(mesh.topology.dim + 1)[:, 1:]
        weights = np.full(len(corners), 1 / factorial(len(corners)))
        rule = {"quadrature_points": corners, "quadrature_weights": weights}
        lumped = ufl.dx(metadata={"quadrature_rule": "custom"} | rule)
        self._solution = fem.Function(V, name="reinitialisation")
        self._problem = LinearProblem(
            a + held / h * u * v * lumped,
            sign * v * dx + held / h * rough * v * lumped,
            u=self._solution,
            periodic=Grid.of(V).periodic,
            petsc_options=settings.petsc_options,
            petsc_options_prefix="cutshape_reinitialisation_",
        )

    def pose(self, values: Array, outline: Outline) -> None:
        """Take the interface of a new level set."""
        self._start.x.array[:], self._rough.x.array[:] = values, outline.rough
        self._held.x.array[:] = outline.near | ~outline.reached
        self._solution.x.array[:] = outline.rough

    def solve(self, last: Array) -> Array:
        """The iterate that follows one."""
        self._last.x.array[:] = last / largest(self._last.function_space.mesh.comm, last)
        self._problem.solve()
        return np.array(self._solution.x.array)

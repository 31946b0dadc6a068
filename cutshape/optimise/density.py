"""Between the variables of the layout stage, the filtered density, and a level set."""

import numpy as np
import ufl
from dolfinx import fem
from scipy.optimize import brentq

from cutshape.geometry.grid import Grid
from cutshape.optimise.design import Design
from cutshape.optimise.model import Model
from cutshape.parallel import anywhere, total
from cutshape.quadrature.rules import Array
from cutshape.shaping.shaping import Tangent
from cutshape.solve.operator import Operator
from cutshape.solve.solver import tolerance_of
from cutshape.solve.unknowns import Unknowns
from cutshape.timing import timed


class Filter:
    """The Helmholtz filter of Lazarov and Sigmund (2011), which leaves kept regions as they are.

    Its mass is lumped, so that it neither overshoots nor undershoots. Collective.

    Args:
        model: The problem.
        length: At each vertex of the mesh.

    Attributes:
        leak: That of the rules of shape, which follow the filter.
    """

    def __init__(self, model: Model, length: Array) -> None:
        self._design, self._kept, self._grid = model.design, model.kept, model.grid
        V = model.design.functions[0].function_space
        self._shaping, self.leak = model.shaping, 0.0
        self._variables, self._tangent = np.zeros(0), Tangent([])  # of the last call
        u, v, reach = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
        reach.x.array[:] = length
        a = reach**2 * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=1)
        corners = np.eye(self._grid.dim + 1)[:, 1:]
        weights = np.full(len(corners), 1 / np.prod(np.arange(1, len(corners) + 1)))
        rule = {"quadrature_points": corners, "quadrature_weights": weights}
        a += u * v * ufl.dx(metadata={"quadrature_rule": "custom"} | rule)
        options = {"ksp_type": "cg", "pc_type": "jacobi"}
        unknowns = Unknowns([reach.copy()], (), model.grid.periodic)
        self._operator = Operator([[a]], unknowns, options, "cutshape_filter_")

    def __call__(self, variables: Array) -> Array:
        """The filtered field, which obeys the rules of shape."""
        kept, field = self._kept, np.clip(self._solve(self._grid.volumes * variables), 0, 1)
        field, self._tangent = self._shaping.density(
            np.where(kept.any, kept.solid, field), kept.solid, kept.void, self.leak
        )
        self._variables = variables.copy()
        return field

    def transposed(self, variables: Array, gradients: Array) -> Array:
        """From gradients with respect to the field, those with respect to the variables."""
        free = ~self._kept.any
        if self._shaping.shapers:
            moved = self._tangent.leak != self.leak or not np.array_equal(
                variables, self._variables
            )
            if anywhere(self._grid.comm, moved):
                self(variables)
            gradients = np.array([*map(self._tangent.transposed, gradients)])
        return np.array([free * self._grid.volumes * self._solve(free * g) for g in gradients])

    @timed("filter", nested=False)
    def _solve(self, load: Array) -> Array:
        solver, design, fields = self._operator.solver(), self._design, []
        for part in design.parts(load):
            folded = solver.system.unknowns.folded(part)
            with tolerance_of(1e-10):
                values = solver.solve(solver.system.restrict(folded), "the filter", None, False)
            fields.append(design.base.shared(solver.system.expand(values)))
        return design.joined(fields)


def levels_of(design: Design, field: Array, volumes: Array) -> float | Array:
    """At each vertex, the level of the contour that gives its density about a given volume."""
    pairs = zip(design.parts(field), volumes, strict=True)
    levels: float | Array = design.spread([_level(design.base, *pair) for pair in pairs])
    return levels


def _level(grid: Grid, field: Array, volume: float) -> float:
    """Each vertex counts by how far it is inside, so that no cut is needed. Collective."""
    owned = slice(grid.num_vertices)
    cells = grid.cells[: grid.num_cells]
    corners = field.take(cells.T)
    rises = corners.max(axis=0) - corners.min(axis=0)
    rise = grid.summed(cells, rises[:, None]) / grid.cache.once(
        "valence", lambda: grid.summed(cells)
    )

    def surplus(level: float) -> float:
        inside = np.clip(0.5 + (field - level) / (rise + 1e-9), 0, 1)
        return total(grid.comm, (grid.volumes * inside)[owned]) - volume

    low, high = 0.02, 0.98
    return low if surplus(low) <= 0 else high if surplus(high) >= 0 else brentq(surplus, low, high)

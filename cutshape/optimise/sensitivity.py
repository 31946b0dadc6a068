"""The gradients along the interface, without their cell-to-cell noise."""

from collections.abc import Callable

import numpy as np

from cutshape.optimise.model import Model
from cutshape.quadrature.rules import Array
from cutshape.solve.solver import tolerance_of

_PEAK = 4.0
"""How many times its typical size a gradient may be before the interface slows down."""
_SLOWEST = 0.2
"""The least mobility. The peak of a stress must still be able to move."""
_ROUGH = 1.5
"""A gradient counts as noisy if averaging shrinks it by more than this factor."""


class Sensitivity:
    """Each gradient per unit of interface, averaged over a few cells. Collective.

    The exact gradient of a traction, say, swings from one vertex to the next by far more than
    any smooth motion feels.

    Args:
        model: The problem.
        gradients: Of the objective's terms, then of each row.
        extend: Takes a gradient to a smooth field.
        blend: The most of the average to use. A very short step feels the exact gradient.

    Attributes:
        growth: The gradient of the volume.
        gradients: Those given, with the noisy ones replaced by their averages.
        per_cell: How much each functional can change if the interface moves smoothly by a cell.
        mobility: 1 at most vertices, and inversely proportional to the gradients at their
            peaks. Without it, a hub or a corner would set the step everywhere.
    """

    def __init__(
        self, model: Model, gradients: Array, extend: Callable[[Array], Array], blend: float
    ) -> None:
        self.growth = model.volume.gradient()
        area = np.abs(self.growth)
        with tolerance_of(1e-3):
            around = np.abs(extend(model.h * area)) + 1e-3

        def density(gradient: Array) -> Array:
            with tolerance_of(1e-3):
                return extend(model.h * gradient) / around

        self.gradients, self.per_cell = gradients.copy(), model.per_cell(gradients)
        self.mobility = np.ones_like(area)
        interface = model.products(area, np.sign(area)) or 1.0
        for row in np.flatnonzero(~np.append([False] * model.terms, model.cheap)):
            averaged = density(gradients[row])
            raw, self.per_cell[row] = self.per_cell[row], model.per_cell(averaged * area)
            if raw > _ROUGH * self.per_cell[row] > 0:
                smooth = density(density(averaged * area) * area) * area
                share = min(raw / self.per_cell[row] - _ROUGH, blend)
                self.gradients[row] += share * (smooth - gradients[row])
            # The square of the mean root is typical of most of the interface; a mean is not.
            peak = _PEAK * (model.products(np.sqrt(np.abs(averaged)), area) / interface) ** 2
            if peak > 0:
                slowed = peak / np.clip(np.abs(averaged), peak, peak / _SLOWEST)
                self.mobility = np.minimum(self.mobility, slowed)

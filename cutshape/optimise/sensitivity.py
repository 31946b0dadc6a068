"""The size of the gradients along the interface, without their cell-to-cell noise."""

from collections.abc import Callable

import numpy as np

from cutshape.optimise.model import Model
from cutshape.quadrature.rules import Array
from cutshape.solve.solver import tolerance_of

_PEAK = 4.0
"""How many times its typical size a gradient may be before the interface slows down."""


class Sensitivity:
    """Each gradient per unit of interface, averaged over a few cells. Collective.

    The exact gradient of a traction, say, swings from one vertex to the next by far more than
    any smooth motion feels.

    Attributes:
        per_cell: How much each functional can change if the interface moves smoothly by a cell.
        mobility: 1 at most vertices, and inversely proportional to the gradients at their
            peaks. Without it, a hub or a corner would set the step everywhere.
    """

    def __init__(self, model: Model, gradients: Array, extend: Callable[[Array], Array]) -> None:
        area = np.abs(model.volume.gradient(model.phi).array)
        uneven = ~np.append(False, model.volumes)
        with tolerance_of(1e-3):
            around = np.abs(extend(model.h * area)) + 1e-3
            densities = np.abs([extend(model.h * g) for g in gradients[uneven]]) / around
        self.per_cell = model.per_cell(gradients)
        self.per_cell[uneven] = model.per_cell(densities * area)
        # The square of the mean root is typical of most of the interface; a mean is not.
        roots = model.products(np.sqrt(densities), area) / (model.products(area, area > 0) or 1.0)
        peaks = np.where(roots > 0, _PEAK * roots**2, np.inf)
        self.mobility = 1 / (densities / peaks[:, None]).max(axis=0, initial=1.0)

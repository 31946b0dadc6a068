"""How freely each part of the interface moves: a diagonal stand-in for the inverse Hessian.

Without it the few most sensitive spots, such as a hub or a corner, would set the step everywhere.
"""

from collections.abc import Callable

import numpy as np

from cutshape.optimise.model import Model
from cutshape.quadrature.rules import Array
from cutshape.solve.solver import tolerance_of

_PEAK = 4.0
"""How many times its typical size a gradient may be before the interface slows down."""


def mobility(model: Model, gradients: Array, extend: Callable[[Array], Array]) -> Array:
    """1 at most vertices, and inversely proportional to the gradients at their peaks."""
    area = np.abs(model.volume.gradient(model.phi).array)
    # The square of the mean root is typical of most of the interface; a mean is not.
    roots = model.products(np.sqrt(np.abs(gradients)), np.sqrt(area))
    peaks = _PEAK * (roots / (model.products(area, area > 0) or 1.0)) ** 2
    excess = (np.abs(gradients) / np.where(peaks > 0, peaks, np.inf)[:, None]).max(axis=0)
    with tolerance_of(1e-3):
        around = np.abs(extend(model.h * area)) + 1e-3
        return np.asarray(around / np.maximum(extend(model.h * excess), around))

"""When a history of gains has stopped rising."""

import numpy as np

_SHORT, _LONG = 6, 12
"""How many steps show that a smooth history is level, and how many that a noisy one is."""
PATIENCE = 2 * _LONG
"""How many more steps a level history is given to reach the least sizes."""


def remembered(gains: list[float], gain: float) -> list[float]:
    """The gains that `steady` needs."""
    return [*gains, gain][-2 * _LONG :]


def steady(gains: list[float], tolerance: float) -> bool:
    """Whether the last few steps have gained next to nothing, or a noisy history has no trend."""
    levels = np.cumsum([0, *gains])
    if len(gains) >= _SHORT and np.ptp(levels[-_SHORT - 1 :]) < _SHORT * tolerance:
        return True
    if len(gains) < 2 * _LONG:
        return False
    earlier, later = levels[1:-_LONG], levels[-_LONG:]
    level = np.median(later) - np.median(earlier) < _LONG * tolerance
    # A bump can hide a trend from the medians, but not from the best values.
    return bool(level and later.max() - earlier.max() < _LONG * tolerance)

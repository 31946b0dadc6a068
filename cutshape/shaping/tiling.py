"""Which rules of shape a periodic design can obey."""

from collections.abc import Sequence

import numpy as np

from cutshape.errors import InputError
from cutshape.facade import core
from cutshape.geometry.grid import Grid
from cutshape.manufacturing import Rule
from cutshape.quadrature.rules import Array

_PLAY = 1e-3
"""By what share directions and translations may differ, as rounded input does."""


def check_motion(grid: Grid, rule: Rule, motion: Array) -> None:
    """Refuse a mirror or a rotation that takes the tiling to another."""
    if grid.periodic is None:
        return
    steps, lattice = (
        core(grid.periodic).faces.steps,
        core(grid.periodic).translations(grid.box, 0.0, 2),
    )
    gaps = np.linalg.norm((steps @ motion[:-1, :-1].T)[:, None] - lattice, axis=2).min(axis=1)
    if (gaps > _PLAY * np.linalg.norm(steps, axis=1)).any():
        raise InputError(
            f"{rule} contradicts {grid.periodic}: it takes a shift to a translation that is not "
            "one of the tiling. Choose a cell that has this symmetry."
        )


def check_directions(grid: Grid, rule: Rule, directions: Sequence[Array], along: bool) -> None:
    """Refuse a rule whose lines cross periodic faces, unless they may run ``along`` a shift."""
    if grid.periodic is None:
        return
    steps = core(grid.periodic).faces.steps
    cosines = np.abs(steps @ np.transpose(directions)) / np.linalg.norm(steps, axis=1)[:, None]
    if not ((cosines < _PLAY) | (along & (cosines > 1 - _PLAY**2))).all():
        raise InputError(
            f"{rule} cannot be combined with {grid.periodic}: its direction must be square "
            f"{'or parallel ' * along}to every shift."
        )

"""Pockets of a discontinuous pressure that share only unknowns of the velocity with the rest.

The graph of the whole matrix joins such a pocket to its neighbour, yet its constant is free.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cutshape.parallel import anywhere
from cutshape.solve.modes import Blocks, Found, Mask, graph_pieces, has_modes, rigid_modes
from cutshape.solve.unknowns import Unknowns

_GOLDEN = (5**0.5 - 1) / 2


def with_pockets(
    found: Found | None, unknowns: Unknowns, blocks: Blocks, free: Mask, transpose: bool
) -> Found | None:
    """The `free_modes`, with each such pocket as a piece of its own. Collective."""
    for j, field in enumerate(unknowns.fields):
        group, space = {i for i, column in blocks if column == j}, field.space
        mutual = group != {j} and group == {column for i, column in blocks if i == j}
        broken = space.value_size == 1 and not len(space.dofmap.dof_layout.entity_dofs(0, 0))
        if mutual and broken and has_modes(field):
            names = _free_pieces(unknowns, blocks, j, free, transpose)
            if anywhere(unknowns.comm, names >= 0):
                found = _split_off(found, unknowns, j, names)
    return found


def _free_pieces(
    unknowns: Unknowns, blocks: Blocks, j: int, free: Mask, transpose: bool
) -> NDArray[np.int64]:
    """For each node of a field, the name of its piece if that has a free constant, or else -1."""
    fields = unknowns.fields
    active, count = free[fields[j].owned][:, 0], len(fields[j].owned)
    starts = np.array([0, count])
    pieces, size = graph_pieces(unknowns.comm, {(0, 0): blocks[j, j]}, starts, active)
    names = pieces.names()[:count]
    # Each piece has another height, so that no two cancel in a row that they share.
    heights = active * (0.5 + 0.5 * (names * _GOLDEN % 1))
    mode = rigid_modes(fields[j])[0] * heights[:, None, None]
    held = np.zeros(size, dtype=bool)
    for i, field in enumerate(fields):
        if (block := blocks.get((j, i) if transpose else (i, j))) is not None:
            feels = (block.felt(mode, 1.0, transpose)[0][:, 0] != 0) & free[field.owned].ravel()
            held[:count] |= block.reached(feels, transpose)
    return np.where(active & ~pieces.reaching(held)[:count], names, -1)


def _split_off(found: Found | None, unknowns: Unknowns, j: int, names: NDArray[Any]) -> Found:
    """Give new labels to the free pieces of a field, but for the first under each old one."""
    size, comm = len(unknowns.fixed), unknowns.comm
    labels, basis = found or (np.full(size, -1), np.zeros((size, 1)))
    dofs = unknowns.fields[j].owned[:, 0]
    own = np.unique(np.column_stack([labels[dofs], names])[names >= 0], axis=0)
    pairs = np.unique(np.concatenate(comm.allgather(own)), axis=0)
    first = np.append(True, np.diff(pairs[:, 0]) != 0) & (pairs[:, 0] >= 0)
    new = np.unique(pairs[~first, 1])
    moved = np.isin(names, new)
    known = max(comm.allgather(int(labels.max(initial=-1))))
    labels[dofs[moved]] = known + 1 + np.searchsorted(new, names[moved])
    basis[dofs[moved]] = 0
    basis[dofs[moved], 0] = rigid_modes(unknowns.fields[j])[0][moved, 0, 0]
    return labels, basis

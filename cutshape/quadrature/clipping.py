"""The clipping kernel: sub-simplices of a cut reference simplex, differentiable in phi.

Arrays hold the cells along their last axis. The inner vertices come first. Every size is then a
product of edge fractions, which keeps its relative accuracy however small the cut, and no
denominator vanishes.
"""

from itertools import combinations, pairwise
from typing import Any

from cutshape.quadrature.reference import namespace
from cutshape.quadrature.subdivision import staircases


def clip(values: Any, inner: Any, interface: bool) -> tuple[Any, Any]:
    """The paper's maps T_phi for the part of each cell below zero, or for the interface.

    Args:
        values: Vertex values, the inner ones first, shape (dim + 1, cells).
        inner: How many vertices lie in the phase, from 1 to dim, shape (cells,).
        interface: Return the interface instead of the volume.

    Returns:
        The barycentric coordinates of the corners, shape (pieces, corners, dim + 1, cells),
        and the Jacobian determinants, shape (pieces, cells). On the interface these are
        divided by the length of the reference gradient. Unused pieces have size zero.
    """
    dim, xp = len(values) - 1, namespace(values)
    zero, one = xp.zeros_like(values[0]), xp.ones_like(values[0])
    shares = {(i, i): {i: one} for i in range(dim + 1)}
    for i, j in combinations(range(dim + 1), 2):
        rise = xp.where((i < inner) & (inner <= j), values[j] - values[i], 1.0)
        shares[i, j] = {i: values[j] / rise, j: -values[i] / rise}

    paths = {k: staircases(dim, k, interface) for k in range(1, dim + 1)}
    all_corners, all_sizes = [], []
    for piece in range(max(map(len, paths.values()))):
        corners, sizes = [[zero] * (dim + 1) for _ in range(dim + 1 - interface)], zero
        for k in (k for k in paths if piece < len(paths[k])):
            path, chosen = paths[k][piece], inner == k
            size = 1 / (values[dim] - values[0]) if interface else one
            # Each step of a path brings in one more vertex, so the Jacobian is triangular.
            for (row, _), (i, j) in pairwise(path):
                size = size * shares[i, j][j if i == row else i]
            sizes = xp.where(chosen, size, sizes)
            for corner, edge in zip(corners, path, strict=True):
                for vertex, share in shares[edge].items():
                    corner[vertex] = xp.where(chosen, share, corner[vertex])
        all_corners.append(xp.stack([xp.stack(corner) for corner in corners]))
        all_sizes.append(sizes)
    return xp.stack(all_corners), xp.stack(all_sizes)

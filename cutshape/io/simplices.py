"""From the contents of a mesh file to checked, distinct simplices and their tags."""

import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cutshape.errors import InputError
from cutshape.io.gmsh_model import UNTAGGED, Block, Contents

_DIMENSIONS = {
    **dict.fromkeys(["point", "vertex", "polyvertex"], 0),
    **dict.fromkeys(["line", "polyline", "edge"], 1),
    **dict.fromkeys(["triangle", "tri"], 2),
    **dict.fromkeys(["tetrahedron", "tetra", "tet"], 3),
}
_SAVE_CELLS = (
    "Generate the mesh in the model's own dimension. Gmsh saves only elements in physical groups "
    "if there are any, so also put the whole domain in a group, or set Mesh.SaveAll = 1."
)


class Entities(NamedTuple):
    """The distinct simplices of one dimension."""

    vertices: NDArray[np.int64]
    """Shape (simplices, dim + 1)."""
    tags: NDArray[np.int32]
    """Shape (most groups that one simplex is in, simplices), padded with `UNTAGGED`."""


class Simplices(NamedTuple):
    """A whole mesh on one rank."""

    points: NDArray[np.float64]
    """Shape (vertices, dim)."""
    entities: list[Entities]
    """By dimension. The last holds every cell; the others hold only what is tagged."""
    groups: dict[str, tuple[int, int]]
    """The dimension and tag of each named group that has an element."""


def to_simplices(contents: Contents) -> Simplices:
    """Refuse what cannot be cut, and drop higher-order and unused nodes."""
    points, blocks, groups, model_dim = contents
    by_dim = _by_dimension(blocks)
    dim = max(by_dim, default=0)
    if dim < max(model_dim, 2):
        wanted = "tetrahedra" if model_dim == 3 else "triangles or tetrahedra"
        raise InputError(f"It has no {wanted}. {_SAVE_CELLS}")
    used = np.zeros(len(points), dtype=bool)
    for _, rows, _ in blocks:
        if rows.size and not 0 <= rows.min() <= rows.max() < len(points):
            raise InputError("Its elements refer to nodes that it does not have. Save it again.")
    for _, rows, _ in by_dim[dim]:
        used[rows] = True
    numbers = np.where(used, np.cumsum(used) - 1, -1)
    entities = [_distinct(by_dim.get(d, []), d, numbers, d == dim) for d in range(dim + 1)]
    present = {(d, tag) for d, found in enumerate(entities) for tag in np.unique(found.tags)}
    named = {name: group for name, group in groups.items() if name and group in present}
    return Simplices(_flattened(points[used], dim), entities, named)


def _by_dimension(blocks: list[Block]) -> dict[int, list[Block]]:
    by_dim: dict[int, list[Block]] = {}
    refused = set()
    for name, rows, tags in blocks:
        shape = re.sub(r"[^a-z].*", "", name.lower())
        if len(rows) and shape in _DIMENSIONS:
            dim = _DIMENSIONS[shape]
            by_dim.setdefault(dim, []).append((shape, rows[:, : dim + 1], tags))
        elif len(rows):
            refused.add(shape)
    if refused:
        raise InputError(
            f"It has {' and '.join(sorted(refused))} cells, and cutshape cuts only triangles and "
            "tetrahedra. Mesh it again without recombining."
        )
    return by_dim


def _flattened(points: NDArray[np.float64], dim: int) -> NDArray[np.float64]:
    if not np.isfinite(points).all():
        raise InputError("It has NaN or infinite coordinates. Mesh it again.")
    extent = np.ptp(points, axis=0)
    if extent[dim:].max(initial=0) > 1e-9 * extent.max():
        raise InputError(
            "It has no tetrahedra, and its triangles do not lie in one plane z = constant. "
            f"Draw a 2D domain in the xy-plane. For a 3D one: {_SAVE_CELLS}"
        )
    return np.ascontiguousarray(points[:, :dim], dtype=np.float64)


def _distinct(blocks: list[Block], dim: int, numbers: NDArray[Any], cells: bool) -> Entities:
    """Merge the copies of each simplex, in an order that does not depend on the file's."""
    rows = np.concatenate([np.empty((0, dim + 1), np.int64), *(numbers[b[1]] for b in blocks)])
    each = [np.broadcast_to(np.ravel(tags), len(found)) for _, found, tags in blocks]
    tags = np.concatenate([np.empty(0, np.int32), *each]).astype(np.int32)
    if not cells:
        wanted = (tags != UNTAGGED) & (rows >= 0).all(axis=1)
        rows, tags = rows[wanted], tags[wanted]
    ordered = np.sort(rows, axis=1)
    keys = [
        ordered[:, i] * len(numbers) + ordered[:, min(i + 1, dim)] for i in range(0, dim + 1, 2)
    ]
    order = np.lexsort([tags, *reversed(keys)])
    first = np.any([np.diff(key[order], prepend=-1) != 0 for key in keys], axis=0)
    tags = tags[order]
    fresh = (first | (tags != np.roll(tags, 1))) & (tags != UNTAGGED)
    owners = (np.cumsum(first) - 1)[fresh]
    layers = np.arange(len(owners)) - np.searchsorted(owners, owners)
    table = np.full((layers.max(initial=-1) + 1, np.count_nonzero(first)), UNTAGGED, np.int32)
    table[layers, owners] = tags[fresh]
    return Entities(rows[order[first]], table)

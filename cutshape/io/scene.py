"""What a picture shows: the camera, the light, and the outline of the background domain."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cutshape.errors import InputError
from cutshape.geometry.grid import Grid
from cutshape.io.fragments import Fragments
from cutshape.io.patches import Patch, normals, unit
from cutshape.io.raster import runs

_CREASE = np.cos(np.radians(35))
_FLAT = 0.4
_LIGHTS = (((-0.5, 0.45, 0.74), 0.6), ((0.7, 0.3, 0.65), 0.12))
_AMBIENT = 0.42


def bounds(grid: Grid, points: NDArray[np.float64]) -> NDArray[np.float64]:
    """The lowest and highest of each column on any rank, shape (2, columns). Collective."""
    mine = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    lows, highs = zip(*grid.comm.allgather(mine), strict=True)
    return np.array([np.min(lows, axis=0), np.max(highs, axis=0)])


def camera(grid: Grid, view: Any) -> NDArray[np.float64]:
    """The directions right, up and towards the viewer, as columns, shape (dim, 3). Collective."""
    if grid.dim == 2:
        if view is not None:
            raise InputError("A 2D design is always seen face-on. Leave out view.")
        return np.eye(2, 3)
    axes = [0, 1, 2]
    if view is None:
        extent = np.diff(bounds(grid, grid.points), axis=0)[0]
        thinnest = int(np.argmin(extent))
        view = (24, -58)
        if extent[thinnest] < _FLAT * np.median(extent):
            view = (16, -24) if thinnest == 0 else (16, -64)
            if thinnest == 2:  # a plate in the xy-plane stands upright, as its 2D picture does
                view, axes = (16, 26), [1, 2, 0]
    try:
        elevation, azimuth = np.radians(np.asarray_chkfinite(view, dtype=float).reshape(2))
    except (TypeError, ValueError):
        raise InputError(f"A view is (elevation, azimuth) in degrees, not {view!r}.") from None
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    towards = np.append(np.cos(elevation) * np.array([right[1], -right[0]]), np.sin(elevation))
    return np.column_stack([right, np.cross(towards, right), towards])[axes]


def outline(grid: Grid, screen: NDArray[np.float64]) -> NDArray[np.float64]:
    """The domain's sharp edges and silhouette, shape (n, 2, 3), on rank 0. Collective.

    Args:
        grid: The background mesh.
        screen: Its vertices as the camera sees them, shape (vertices, 3).
    """
    facets = grid.boundary_vertices
    if grid.dim == 2:
        return _gathered(grid, screen[facets])
    cells, opposite = grid.boundary.T
    facing = normals(screen[facets])
    outward = screen[facets[:, 0]] - screen[grid.cells[cells, opposite]]
    facing *= np.sign(np.sum(facing * outward, axis=1, keepdims=True))
    edges = facets[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    numbers = grid.index_map.local_to_global(edges.ravel()).reshape(-1, 2)
    lines, unpaired = _sharp(np.sort(numbers, axis=1), screen[edges], np.repeat(facing, 3, axis=0))
    seams, _ = _sharp(*(_gathered(grid, part) for part in unpaired))
    return np.concatenate([_gathered(grid, lines), seams])


def _gathered(grid: Grid, rows: NDArray[Any]) -> NDArray[Any]:
    return np.concatenate(grid.comm.gather(rows) or [rows[:0]])


def _sharp(
    numbers: NDArray[np.int64], lines: NDArray[np.float64], facing: NDArray[np.float64]
) -> tuple[NDArray[np.float64], list[NDArray[Any]]]:
    """Pair the facets at each edge: the lines to draw, and the edges that found no partner."""
    order = np.lexsort(numbers.T)
    paired = (np.diff(numbers[order], axis=0) == 0).all(axis=1)
    one, other = order[:-1][paired], order[1:][paired]
    crease = np.sum(facing[one] * facing[other], axis=1) < _CREASE
    silhouette = (facing[one, 2] > 1e-9) != (facing[other, 2] > 1e-9)
    alone = np.ones(len(numbers), dtype=bool)
    alone[one] = alone[other] = False
    return lines[one[crease | silhouette]], [numbers[alone], lines[alone], facing[alone]]


def unhidden(lines: NDArray[np.float64], height: NDArray[np.float32]) -> NDArray[np.float64]:
    """Short pieces of lines that nothing in the z-buffer covers, shape (n, 2, 2)."""
    along = lines[:, 1] - lines[:, 0]
    counts = np.ceil(np.linalg.norm(along[:, :2], axis=1) / 3)
    which, steps = runs(counts)
    fractions = (steps[:, None] + np.array([0, 1])) / counts[which, None]
    pieces = lines[which, :1] + fractions[..., None] * along[which, None]
    x, y, z = pieces.mean(axis=1).T
    rows, columns = np.rint(y).astype(int), np.rint(x).astype(int)
    around = [height[rows + i, columns + j] for i in (-1, 1) for j in (-1, 1)]
    return np.asarray(pieces[z + 3 >= np.min(around, axis=0), :, :2])


def smooth_normals(
    grid: Grid, patch: Patch | Fragments, corners: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Normals at the corners, averaged on the interface but flat on outer faces. Collective."""
    flat = normals(corners)
    if isinstance(patch, Fragments):
        return _smooth_by_wall(grid, patch, corners, flat)
    interface = (patch.ends[..., 0] != patch.ends[..., 1]).all(axis=1)
    areas = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])[interface]
    around = [grid.summed(patch.ends[interface], part[:, None, None]) for part in areas.T]
    smooth = unit(patch.at(np.column_stack(around)))
    gentle = interface[:, None] & (np.einsum("nkd,nd->nk", smooth, flat) > 0.5)
    return np.where(gentle[..., None], smooth, flat[:, None])


def _smooth_by_wall(
    grid: Grid, patch: Fragments, corners: NDArray[np.float64], flat: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Each interface is averaged by itself, so that the edge between two stays sharp."""
    walls, result = patch.on_walls(), np.repeat(flat[:, None], 3, axis=1)
    areas = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    for level in range(len(patch.turns) - 1):
        rows = np.flatnonzero(walls >> level & 1)
        wall, vertices = patch.only(rows), grid.cells[patch.cells[rows]]
        around = [
            grid.summed(vertices, x[:, None] * wall.shares.sum(axis=1)) for x in areas[rows].T
        ]
        smooth = unit(wall.at(np.column_stack(around)))
        gentle = np.einsum("nkd,nd->nk", smooth, flat[rows]) > 0.5
        result[rows] = np.where(gentle[..., None], smooth, result[rows])
    return result


def brightness(height: NDArray[np.float32], facing: NDArray[np.float32]) -> NDArray[np.float32]:
    """Light a z-buffer with normals of shape (3, rows, columns), darkening hollows and rims."""
    from scipy import ndimage

    seen = np.isfinite(height)
    normal = unit(np.where(seen, facing, 0).transpose(1, 2, 0))
    light = np.full(height.shape, _AMBIENT, dtype=np.float32)
    for direction, strength in _LIGHTS:
        light += strength * np.maximum(normal @ np.array(direction, dtype=np.float32), 0)

    def blurred(image: NDArray[Any]) -> NDArray[np.float32]:
        size = max(height.shape) // 40 | 1
        return np.asarray(ndimage.uniform_filter(ndimage.uniform_filter(image, size), size))

    solid = np.where(seen, height, np.float32(0))
    surroundings = blurred(solid) / np.maximum(blurred(seen.astype(np.float32)), 1e-6)
    light *= 1 - 0.3 * np.clip((surroundings - solid) / (0.04 * max(height.shape)), 0, 1)
    floor = np.where(seen, height, np.float32(-1e6))
    light[np.abs(ndimage.laplace(floor)) > 14] *= 0.55
    return light

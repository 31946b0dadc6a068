"""A phase as a closed STL surface.

meshio writes only a whole mesh to a file, whereas these records stream from each rank in turn. It
also takes about 1.5 times as long, and VTK 3 times or more (benchmarks/libraries.py).
"""

import math
from numbers import Real
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cutshape.errors import InputError
from cutshape.facade import core
from cutshape.geometry.cut import Phase
from cutshape.geometry.grid import facet_vertices
from cutshape.geometry.overlap_state import OverlapState
from cutshape.geometry.state import CutState, State
from cutshape.io.files import PathLike, with_suffix, write_in_parts
from cutshape.io.fragments import filling, hull
from cutshape.io.patches import Patch, body, current_state, normals, surface
from cutshape.parallel import anywhere, largest

_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_TITLE = b"Binary STL written by cutshape".ljust(80)
_WELDING_DISTANCE = 2e-8


def write_stl(path: PathLike, phase: Phase, *, thickness: float | None = None) -> Path:
    """Write the closed, outward-facing surface of a phase as one binary STL file. Collective.

    Args:
        path: Where to write.
        phase: ``cut.inside``, ``cut.outside`` or ``phase_a & phase_b``.
        thickness: Needed in 2D, where the phase is extruded from z = 0 to this height.

    Returns:
        The file.

    Example:
        >>> path = cutshape.write_stl("plate.stl", solid, thickness=0.1)
        >>> round(float(shapes.from_stl(path)([[0.3], [0.5], [0.3]])[0]), 5)  # above its top
        0.2
    """
    state = current_state(phase)
    grid = state.grid
    target = with_suffix(path, ".stl")
    if grid.dim == 3 and thickness is not None:
        raise InputError("Only a 2D design is extruded. Leave out thickness for a 3D one.")
    if grid.dim == 2 and not (isinstance(thickness, Real) and 0 < float(thickness) < math.inf):
        raise InputError(
            f"A 2D design needs a positive thickness to become a solid, not {thickness!r}. "
            "Pass one, as in write_stl(path, phase, thickness=0.1)."
        )
    if isinstance(state, OverlapState):
        triangles = _of_overlap(state, thickness)
    else:
        triangles = _of_cut(state, core(phase).inside, thickness)
    if not anywhere(grid.comm, len(triangles) > 0):
        raise InputError("The phase is empty, so it has no surface. Check the level set's sign.")
    records = np.zeros(len(triangles), dtype=_RECORD)
    records["corners"], records["normal"] = triangles, normals(triangles)
    header = _TITLE + grid.comm.allreduce(len(records)).to_bytes(4, "little")
    write_in_parts(grid.comm, target, header, records)
    return target


def _of_cut(state: CutState, inside: bool, thickness: float | None) -> NDArray[np.float64]:
    margins = _margins(state)

    def corners(patch: Patch) -> NDArray[np.float64]:
        first, second = patch.ends[..., 0], patch.ends[..., 1]
        clear = np.clip(patch.fractions, margins[first], 1 - margins[second])
        return patch._replace(fractions=clear).at(state.grid.points)

    rim = corners(surface(state, inside))
    return rim if thickness is None else _extruded(corners(body(state, inside)), rim, thickness)


def _of_overlap(state: OverlapState, thickness: float | None) -> NDArray[np.float64]:
    """Corners that single precision joins leave the surface closed, once flat triangles go."""
    whole, points = filling(state, 4 * _margins(state)), state.grid.points
    triangles = hull(state, whole).at(points)
    if thickness is not None:
        triangles = _extruded(whole.at(points), triangles, thickness)
    single = triangles.astype(np.float32)
    return triangles[(single != np.roll(single, 1, axis=1)).any(axis=2).all(axis=1)]


def _margins(state: State) -> NDArray[np.float64]:
    """For each vertex, the fraction of its edges that crossings must keep clear of. Collective.

    STL has no connectivity: readers join the corners that have the same single-precision
    coordinates. Crossings that stay distinct give a closed surface for any signs at the vertices,
    also where the level set is zero. Two points of a cell lie at least as far apart as the
    difference in one barycentric coordinate times the cell's altitude.
    """
    grid = state.grid
    reach = largest(grid.comm, grid.points)
    rounding = 2 * float(np.spacing(np.float32(reach)))
    gap = max(rounding, min(_WELDING_DISTANCE, 1e-5 * reach))

    cells = grid.cells[state.cut]
    corners = grid.points[cells]
    sides = corners[:, 1:] - corners[:, :1]
    if anywhere(grid.comm, rounding > 0.1 * np.abs(sides).max(axis=(1, 2))):
        raise InputError(
            f"STL has single precision, which cannot resolve these cells at coordinates as large "
            f"as {reach:.3g}. Move the mesh nearer to the origin."
        )
    facets = corners[:, facet_vertices(grid.dim)]
    spans = facets[:, :, 1:] - facets[:, :, :1]
    areas = np.sqrt(np.abs(np.linalg.det(spans @ spans.swapaxes(2, 3))))
    needed = gap * areas.max(axis=1) / np.abs(np.linalg.det(sides))
    # A high power turns the sum over the cells around a vertex into nearly their maximum.
    return np.minimum(grid.summed(cells, needed[:, None] ** 16) ** (1 / 16), 0.25)


def _extruded(
    faces: NDArray[np.float64], rim: NDArray[np.float64], thickness: float
) -> NDArray[np.float64]:
    """The prism over anticlockwise triangles, whose boundary runs anticlockwise along ``rim``."""

    def lifted(corners: NDArray[np.float64], levels: list[int]) -> NDArray[np.float64]:
        heights = np.broadcast_to(float(thickness) * np.array(levels), corners.shape[:2])
        return np.dstack([corners, heights])

    caps = lifted(faces, [1, 1, 1]), lifted(faces[:, ::-1], [0, 0, 0])
    walls = lifted(rim[:, [0, 1, 1]], [0, 0, 1]), lifted(rim[:, [0, 1, 0]], [0, 1, 1])
    return np.concatenate([*caps, *walls])

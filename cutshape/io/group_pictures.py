"""Pictures of the groups of a mesh, or of a region, with their names."""

from __future__ import annotations

import colorsys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem, la
from dolfinx.io.gmsh import PhysicalGroup
from numpy.typing import NDArray

from cutshape.geometry.grid import Grid, accumulate
from cutshape.geometry.regions import Region, corners_of, kind_of, owned_by, owned_corners
from cutshape.io import scene
from cutshape.io.atlas import Array, Camera, View, views
from cutshape.io.mesh_data import MeshData, groups_in
from cutshape.io.names import as_label
from cutshape.parallel import together

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PIXELS_PER_INCH = 240
_FONT = 9
_LETTER, _ROW, _GAP, _TITLE = 19, 50, 50, 130
"""In pixels: the width of a letter, the pitch of labels, their distance, and the room above."""
_LONGEST = 60
_INK = "#22262b"


def draw_groups(source: MeshData | Region, view: Any) -> Figure | None:
    """The figure, on rank 0. Collective."""
    mesh = source.mesh
    grid = Grid.of(fem.functionspace(mesh, ("Lagrange", 1)))
    directions = [scene.camera(grid, view)]
    if grid.dim == 3 and view is None:
        directions.append(directions[0] * [-1, 1, -1])
    cameras = [Camera(axes, scene.outline(grid, grid.points @ axes)) for axes in directions]
    named = _named(source)
    surface = grid.boundary_facets if grid.dim == 3 else np.arange(grid.num_cells)
    mine = [corners_of(mesh, 2, surface), *(_corners(part) for _, part in named)]
    gathered = grid.comm.gather(mine)
    figure = None
    with together(grid.comm, "Drawing the picture"):
        if gathered:
            skin, *regions = map(np.concatenate, zip(*gathered, strict=True))
            x_ray = isinstance(source, Region) and grid.dim == 3
            pale = [part.dim == grid.dim == 2 and len(named) > 1 for _, part in named]
            figure = _figure(views(skin, regions, cameras, x_ray), [n for n, _ in named], pale)
    return figure


def _named(source: MeshData | Region) -> list[tuple[str, Region]]:
    """What to draw, with the large before the small, which then lie on top."""
    if isinstance(source, Region):
        return [(kind_of(source), source)]
    groups = sorted(groups_in(source), key=lambda group: (-group.dim, -np.float32(group.size)))
    named = [(group.label, source.region(PhysicalGroup(group.dim, group.tag))) for group in groups]
    topology, comm = source.mesh.topology, source.mesh.comm
    whole = (topology.dim, topology.index_map(topology.dim).size_global)
    parts = [
        (n, part) for n, part in named if (part.dim, comm.allreduce(len(owned_by(part)))) != whole
    ]
    return parts or named


def _corners(part: Region) -> Array:
    """Those of the owned entities; for tetrahedra, of the facets around them. Collective."""
    if part.dim < 3:
        return owned_corners(part)
    topology = part.mesh.topology
    uses = la.vector(topology.index_map(2))
    facets = topology.connectivity(3, 2).array.reshape(-1, 4)[owned_by(part)]
    uses.array[:] = np.bincount(facets.ravel(), minlength=len(uses.array))
    owned = accumulate(uses).array[: uses.index_map.size_local]
    return corners_of(part.mesh, 2, np.flatnonzero(owned == 1))


def _palette(pale: list[bool]) -> Array:
    """A colour for each region, then for the background and for the rest of the part."""
    tones = ((0.66, 0.85), (0.8, 0.85), (0.62, 0.45))
    colours = [
        colorsys.hls_to_rgb(
            (0.04 + 0.381966 * i) % 1, *((0.9, 0.5) if light else tones[i // 3 % 3])
        )
        for i, light in enumerate(pale)
    ]
    return np.array([*colours, (1, 1, 1), (0.84, 0.85, 0.87)])


def _image(view: View, palette: Array) -> NDArray[np.uint8]:
    owners = view.owners
    colours = np.minimum(palette[owners] * (0.5 + 0.5 * view.light[..., None]), 1)
    if view.through:
        colours[owners == -1] = 0.72 + 0.28 * colours[owners == -1]
    for axis in (0, 1):
        beside = np.roll(owners, 1, axis)
        colours[(owners != beside) & (np.maximum(owners, beside) >= 0)] = 0.15
    colours[owners == -2] = 1
    return (255 * colours).astype(np.uint8)


def _figure(found: list[View], names: Sequence[str], pale: list[bool]) -> Figure:
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    names = [name if len(name) <= _LONGEST else f"{name[: _LONGEST - 3]}..." for name in names]
    palette, flat = _palette(pale), len(found[0].axes) == 2
    side = _LETTER * max(map(len, names), default=0) + 2 * _GAP
    width = max(view.owners.shape[1] for view in found) + 2 * side
    across = 1 if flat else min(len(found), 2)
    needs = [max(len(view.owners), _ROW * (len(view.spots) + 3) // 2) + _TITLE for view in found]
    heights = [max(needs[at : at + across]) for at in range(0, len(found), across)]
    size = np.array([across * width, sum(heights)])
    figure = Figure(tuple(size / _PIXELS_PER_INCH), dpi=160, facecolor="white")
    figure.set_layout_engine("none")
    for i, view in enumerate(found):
        row, column = divmod(i, across)
        frame = np.array([width, heights[row]])
        corner = np.array([column * width, sum(heights[row + 1 :])])
        axes = figure.add_axes((*corner / size, *frame / size))
        axes.imshow(_image(view, palette), origin="lower", interpolation="antialiased")
        style: Any = {"colors": "0.55" if view.through else "0.25", "linewidths": 0.4}
        axes.add_collection(LineCollection(list(view.lines), snap=False, **style), autolim=False)
        low = (np.array(view.owners.shape[::-1]) - frame + [0, _TITLE - 30]) / 2
        axes.set(xlim=(low[0], low[0] + width), ylim=(low[1], low[1] + frame[1]))
        axes.set_axis_off()
        _label(axes, view, names, palette)
        _triad(axes, view.axes, low + np.array([75, frame[1] - 75]))
        if view.through:
            title = "under other groups" if flat else "seen through the part"
            axes.text(low[0] + width / 2, low[1] + frame[1] - 60, title, ha="center", color="0.35")
    return figure


def _label(axes: Any, view: View, names: Sequence[str], palette: Array) -> None:
    """Names in a column on each side. Leaders of the least total length do not cross."""
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    if not view.spots:
        return
    (rows, columns), spots = view.owners.shape, np.array(list(view.spots.values()))
    count = max(rows // _ROW, (len(spots) + 1) // 2)
    heights = rows / 2 + _ROW * (np.arange(count) - (count - 1) / 2)
    slots = np.array([(x, y) for x in (-_GAP, columns + _GAP) for y in heights])
    chosen = slots[linear_sum_assignment(cdist(spots, slots))[1]]
    for (number, spot), slot in zip(view.spots.items(), chosen, strict=True):
        line = {"linewidth": 0.6, "markersize": 3, "markevery": [0], "markerfacecolor": "white"}
        axes.plot(*np.transpose([spot, slot]), "o-", color=_INK, markeredgewidth=0.6, **line)
        box = {"boxstyle": "round,pad=0.2", "facecolor": palette[number], "linewidth": 0.4}
        text = axes.text(*slot, "", ha="right" if slot[0] < 0 else "left", va="center", bbox=box)
        text.update(as_label(names[number]) | {"fontsize": _FONT})


def _triad(axes: Any, directions: Array, origin: Array) -> None:
    for name, direction in zip("xyz", directions[:, :2], strict=False):
        axes.plot(*np.transpose([origin, origin + 42 * direction]), color=_INK, linewidth=0.8)
        if (length := np.linalg.norm(direction)) > 0.05:
            place = origin + (42 + 16 / length) * direction
            axes.text(*place, name, ha="center", va="center", fontsize=_FONT, color=_INK)

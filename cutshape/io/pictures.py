"""Pictures of a phase, with no display."""

from __future__ import annotations

import io
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cutshape.errors import InputError
from cutshape.facade import core
from cutshape.geometry.cut import Phase
from cutshape.geometry.regions import Region
from cutshape.io import scene
from cutshape.io.files import PathLike, with_suffix, write_whole
from cutshape.io.group_pictures import draw_groups
from cutshape.io.mesh_data import MeshData
from cutshape.io.names import as_label
from cutshape.io.patches import current_state, listed_phases, skin
from cutshape.io.raster import rasterise
from cutshape.io.sampling import sample
from cutshape.parallel import together

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PIXELS = np.array([1800, 1400])
_MARGIN = 12
_PIXELS_PER_INCH = 270
_OTHER_FORMATS = (".pdf", ".svg", ".jpg", ".jpeg")
_DPI = 160
_SOLID = {2: "#2f4b6e", 3: "#8fb4e0"}
_OTHERS = ("#e8a33d", "#5fa877", "#c4584f", "#9a7fc2", "#b9b9b9")
"""The colours of the further phases of a list."""
_OUTLINE = "#8a8f98"


def plot(
    phase: Phase | Sequence[Phase] | MeshData | Region,
    field: Any = None,
    *,
    path: PathLike | None = None,
    view: tuple[float, float] | None = None,
) -> Figure | None:
    """Draw a phase inside the outline of the mesh, or show where groups are. Collective.

    Args:
        phase: A phase, or a list of them, each in its own colour; what `read_mesh` returns, for
            its groups with their names; or a region. What lies hidden gets a view through the part.
        field: A function or UFL expression to colour a phase by; vectors and tensors by magnitude.
        path: Where to save the picture: as a PNG, unless it ends in .pdf, .svg or .jpg.
        view: In 3D, elevation above the xy-plane and azimuth from the x-axis, in degrees.

    Returns:
        A Matplotlib figure on rank 0, which a notebook shows inline, and None on other ranks.

    Example:
        >>> figure = cutshape.plot(solid, x[0] * x[1], path="plate.png")
        >>> len(figure.axes)  # the picture and its colour bar
        2
    """
    target = None if path is None else with_suffix(path, ".png", others=_OTHER_FORMATS)
    if isinstance(phase, MeshData | Region):
        if field is not None:
            raise InputError("Only a phase is coloured by a field. Give a file's name as path=.")
        figure, comm = draw_groups(phase, view), phase.mesh.comm
    else:
        phases = listed_phases(phase)
        figure, comm = _draw_phases(phases, field, view), core(phases[0]).source.mesh.comm
    with together(comm, "Drawing the picture"):
        if figure is not None:
            # IPython shows a figure only once pyplot has started, which this does not need.
            vars(figure)["_repr_png_"] = partial(encoded, figure, dpi=100)
            if target is not None:
                write_whole(target, encoded(figure, kind=target.suffix[1:].lower()))
    return figure


def _draw_phases(phases: list[Phase], field: Any, view: Any) -> Figure | None:
    grid = current_state(phases[0]).grid
    camera = scene.camera(grid, view)
    low, high = scene.bounds(grid, grid.points @ camera)
    scale = np.min(_PIXELS / np.maximum(high - low, 1e-300)[:2])
    columns, rows = np.rint((high - low)[:2] * scale).astype(int) + 2 * _MARGIN + 1

    def on_screen(points: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.asarray((points @ camera - low) * scale + _MARGIN)

    parts = []
    for number, phase in enumerate(phases):
        state = current_state(phase)
        patch = skin(state, core(phase).inside)
        corners = patch.at(on_screen(state.grid.points))
        data = corners[..., :0]
        if grid.dim == 3:
            data = scene.smooth_normals(state.grid, patch, corners)
        values = (
            np.asarray(number) if field is None else sample(field, grid.mesh, patch, "the field")
        )
        if values.ndim > 2:
            values = np.sqrt(np.sum(values**2, axis=tuple(range(2, values.ndim))))
        parts.append((corners, data, np.broadcast_to(values, patch.shape)))
    corners, data, values = map(np.concatenate, zip(*parts, strict=True))
    limits = None
    if field is not None:
        limits = _limits(*scene.bounds(grid, values[np.isfinite(values), None]).ravel())
        values = (values - limits[0]) / (limits[1] - limits[0])
    if field is not None or len(phases) > 1:
        data = np.dstack([data, values])
    height, image = rasterise(grid.comm, (rows, columns), corners, data)
    lines = scene.outline(grid, on_screen(grid.points))

    figure = None
    with together(grid.comm, "Drawing the picture"):
        if grid.comm.rank == 0:
            colours = _colours(height, image, grid.dim, coloured=field is not None)
            figure = _figure(colours, scene.unhidden(lines, height), limits, _label(field))
    return figure


def _limits(low: float, high: float) -> tuple[float, float]:
    """The range of the colour bar, widened if the field is constant up to rounding."""
    if low > high:
        return 0.0, 1.0
    size = max(abs(low), abs(high)) or 1.0
    return (low, high) if high - low > 1e-10 * size else (low - 0.1 * size, high + 0.1 * size)


def _label(field: Any) -> str:
    name = getattr(field, "name", "f")
    if name == "f":  # DOLFINx's name for a function that was given none
        return ""
    return f"|{name}|" if field.ufl_shape else str(name)


def _colours(
    height: NDArray[np.float32], image: NDArray[np.float32], dim: int, coloured: bool
) -> NDArray[np.uint8]:
    """Red, green, blue and opacity, shape (rows, columns, 4)."""
    import matplotlib

    colours = np.empty((*height.shape, 4), dtype=np.uint8)
    if coloured:
        shades = np.ma.masked_invalid(image[-1])
        colours[:] = matplotlib.colormaps["viridis"].with_extremes(bad="0.7")(shades, bytes=True)
    else:
        palette = 255 * matplotlib.colors.to_rgba_array([_SOLID[dim], *_OTHERS])
        several = len(image) > 3 * (dim == 3)
        numbers = np.rint(np.where(np.isfinite(height), image[-1], 0)).astype(int) if several else 0
        colours[:] = palette[numbers % len(palette)]
    if dim == 3:
        light = scene.brightness(height, image[:3])
        colours[..., :3] = np.minimum(colours[..., :3] * light[..., None], 255)
    colours[~np.isfinite(height)] = (255, 255, 255, 0)
    return colours


def _figure(
    colours: NDArray[np.uint8],
    lines: NDArray[np.float64],
    limits: tuple[float, float] | None,
    label: str,
) -> Figure:
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import LineCollection
    from matplotlib.colors import Normalize
    from matplotlib.figure import Figure

    tall, wide = np.array(colours.shape[:2]) / _PIXELS_PER_INCH
    margin = 0.1
    width = wide + 2 * margin + (0 if limits is None else 1.2)
    height = max(tall, 0 if limits is None else 1.8) + 2 * margin
    figure = Figure((width, height), dpi=_DPI, facecolor="white")
    figure.set_layout_engine("none")
    axes = figure.add_axes((margin / width, (1 - tall / height) / 2, wide / width, tall / height))
    axes.imshow(colours, origin="lower", interpolation="antialiased")
    outline = LineCollection(
        list(lines), colors=_OUTLINE, linewidths=0.6, capstyle="round", snap=False
    )
    axes.add_collection(outline, autolim=False)
    axes.set_axis_off()
    if limits is not None:
        bar = figure.add_axes(((wide + 0.3) / width, 0.15, 0.14 / width, 0.7))
        figure.colorbar(ScalarMappable(Normalize(*limits), "viridis"), cax=bar)
        bar.yaxis.label.update(as_label(label))
        bar.tick_params(labelsize=9)
        bar.ticklabel_format(axis="y", scilimits=(-2, 4))
        bar.yaxis.set_offset_position("left")
    return figure


def encoded(figure: Figure, dpi: int = _DPI, kind: str = "png") -> bytes:
    """The file of a figure."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()

"""Files and pictures of the common part of phases, as meshio and trimesh read them."""

import math
from functools import cache
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import trimesh
import ufl
from boxes import size, unit_box

import cutshape
from cutshape import Cut, InputError, level_set


@cache
def box(dim):
    return unit_box(*[4] * dim)


def common(dim, first, second):
    return Cut(level_set(box(dim), first)).inside & Cut(level_set(box(dim), second)).outside


def sizes(piece, dim):
    corners = piece.points[piece.cells[0].data][..., :dim]
    return np.linalg.det(corners[:, 1:] - corners[:, :1]) / math.factorial(dim)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("first", "second", "volume"),
    [
        (lambda x: x[0] - 0.3, lambda x: x[1] - 0.6, 0.12),
        (lambda x: x[0] - 0.5, lambda x: x[1] - 0.5 + 1e-14, 0.25),
        (lambda x: x[0] + x[1] - 1, lambda x: x[0] - x[1], 0.25),
        (lambda x: x[0] - 0.4, lambda x: x[0] - 0.3, 0.1),
        (lambda x: x[0] - 0.3, lambda x: 0.3 - x[0], 0.3),
        pytest.param(lambda x: x[0] - 0.3, lambda x: abs(x[1] - 0.5), 0.3, marks=pytest.mark.mpi),
        (lambda x: np.sin(5 * x[0] + x[2]) - x[1], lambda x: (x**2).sum(axis=0) - 0.6, None),
    ],
)
def test_closed_surfaces_and_cells(folder, dim, first, second, volume):
    phase, x = common(dim, first, second), ufl.SpatialCoordinate(box(dim))
    volume = pytest.approx(volume or size(phase.dx), abs=2e-6)
    solid = trimesh.load_mesh(cutshape.write_stl(folder / "a", phase, thickness=(1, None)[dim - 2]))
    assert solid.is_watertight and solid.is_winding_consistent
    assert solid.volume == volume

    path = cutshape.write_vtk(folder / "a", phase, {"f": x[0] * x[1]})
    names = [piece.get("Source", path.name) for piece in ElementTree.parse(path).iter("Piece")]
    pieces = [meshio.read(path.with_name(name)) for name in names]
    cells = np.concatenate([sizes(piece, dim) for piece in pieces])
    assert cells.min() > 0 and cells.sum() == volume
    for piece in pieces:
        expected = piece.points[:, 0] * piece.points[:, 1]
        assert piece.point_data["f"].ravel() == pytest.approx(expected, abs=1e-12)


def test_a_picture_and_a_fitted_mesh(folder):
    phase = common(2, lambda x: x[0] - 0.7, lambda x: x[1] - 0.4)
    if (figure := cutshape.plot(phase)) is not None:
        painted = np.asarray(figure.axes[0].images[0].get_array())[..., 3] > 0
        assert painted.mean() == pytest.approx(0.42, rel=0.05)  # the picture has a margin
    written = meshio.read(cutshape.write_mesh(folder / "a.inp", phase, size=0.1))
    assert sizes(written, 2).sum() == pytest.approx(0.42, rel=1e-3)


def test_an_empty_one_is_refused(folder):
    phase = common(3, lambda x: x[0] - 0.3, lambda x: x[0] - 0.4)
    for write in (cutshape.write_stl, cutshape.write_mesh):
        with pytest.raises(InputError, match="empty"):
            write(folder / "a", phase)

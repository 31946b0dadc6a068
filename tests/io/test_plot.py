"""Pictures, measured in pixels."""

import subprocess
import sys

from mpi4py import MPI

import matplotlib
import matplotlib.image
import nbclient
import nbformat
import numpy as np
import pytest
import ufl
from dolfinx import mesh

from cutshape.errors import InputError
from cutshape.geometry.cut import Cut
from cutshape.geometry.level_set import level_set
from cutshape.io.pictures import plot
from cutshape.parallel import on_root

COMM = MPI.COMM_WORLD


def square(phi):
    return Cut(level_set(mesh.create_unit_square(COMM, 8, 8), phi))


def cube(phi):
    return Cut(level_set(mesh.create_unit_cube(COMM, 4, 4, 4), phi))


def contents(figure):
    """On every rank: the pixels, from the bottom row up; the outline; the colour bar's range."""

    def look():
        axes, *bars = figure.axes
        lines = np.array(axes.collections[0].get_segments())
        return np.array(axes.images[0].get_array()), lines, [bar.get_ylim() for bar in bars]

    assert (figure is None) == (COMM.rank > 0)
    return on_root(COMM, "Looking", look)


def length(lines):
    return np.linalg.norm(lines[:, 1] - lines[:, 0], axis=1).sum()


@pytest.mark.mpi3
@pytest.mark.parametrize("size", [0.1, 0.9])
def test_a_2d_phase_covers_its_area(folder, size):
    path = folder / "new" / "pièce.png"
    pixels, lines, bars = contents(plot(square(lambda x: x[0] + x[1] - size).inside, path=path))
    side = length(lines) / 4
    rows, columns = np.nonzero(pixels[..., 3])
    assert len(rows) / side**2 == pytest.approx(size**2 / 2, rel=0.02)
    assert (np.array([rows.mean(), columns.mean()]) - lines.min()) / side == pytest.approx(
        size / 3, abs=1e-3
    )
    assert bars == []
    assert matplotlib.image.imread(path)[..., :3].min() < 0.5


@pytest.mark.mpi
def test_a_vector_is_coloured_by_its_magnitude_on_the_phase():
    cut = square(lambda x: x[0] - 0.3)
    x = ufl.SpatialCoordinate(cut.mesh)
    pixels, lines, bars = contents(plot(cut.inside, ufl.as_vector([3 * x[0], -4 * x[0]])))
    assert bars[0] == pytest.approx((0, 1.5))
    column = round(lines.min() + 0.06 * np.ptp(lines))
    expected = matplotlib.colormaps["viridis"](0.2, bytes=True)
    assert pixels[len(pixels) // 2, column].astype(int) == pytest.approx(expected, abs=3)


@pytest.mark.mpi3
@pytest.mark.parametrize(("azimuth", "nearest"), [(0, "yellow"), (180, "purple")])
def test_the_nearer_of_two_slabs_hides_the_other(azimuth, nearest):
    cut = cube(lambda x: 0.2 - abs(x[0] - 0.5))
    pixels, _, _ = contents(plot(cut.inside, ufl.SpatialCoordinate(cut.mesh)[0], view=(0, azimuth)))
    _, green, blue, opacity = pixels[20:-20, 20:-20].T
    assert opacity.min() == 255
    assert np.all((green > blue) == (nearest == "yellow"))


@pytest.mark.mpi3
def test_a_cube_along_its_diagonal_is_a_hexagon_with_nine_edges_in_sight():
    cut, view = cube(lambda x: -1), (np.degrees(np.arctan(0.5**0.5)), 45)
    pixels, all_lines, _ = contents(plot(cut.outside, cut.phi, view=view))
    assert not pixels[..., 3].any()
    edge = np.ptp(all_lines[..., 1]) / 2
    assert length(all_lines) == pytest.approx(12 * edge)
    pixels, lines, _ = contents(plot(cut.inside, view=view))
    assert length(lines) == pytest.approx(9 * edge, rel=0.01)
    assert np.count_nonzero(pixels[..., 3]) == pytest.approx(1.5 * 3**0.5 * edge**2, rel=0.005)
    shades, counts = np.unique(pixels[pixels[..., 3] > 0, 2] // 8, return_counts=True)
    assert len(shades[counts > 0.1 * counts.sum()]) == 3


@pytest.mark.mpi
@pytest.mark.parametrize("thin", [0, 1, 2])
def test_a_plate_is_seen_mostly_face_on(thin):
    msh = mesh.create_box(COMM, [np.zeros(3), 1 - 0.95 * np.eye(3)[thin]], [2, 2, 2])
    pixels, _, _ = contents(plot(Cut(level_set(msh, lambda x: -1)).inside))
    assert np.mean(pixels[..., 3] > 0) > 0.75
    assert 0.7 < pixels.shape[0] / pixels.shape[1] < 1.4


@pytest.mark.mpi
def test_refusals_name_the_remedy(folder):
    flat, solid = square(lambda x: -1).inside, cube(lambda x: -1).inside
    on_root(COMM, "Saving", (folder / "file").touch)
    for phase, options, message in [
        (flat.cut.phi, {}, "Expected a phase"),
        (flat, {"view": (0, 0)}, "Leave out view"),
        (solid, {"view": "top"}, "elevation, azimuth"),
        (flat, {"field": "u"}, "not str"),
        (flat, {"path": folder / "file" / "a.png"}, "Cannot write"),
    ]:
        with pytest.raises(InputError, match=message):
            plot(phase, **options)


def test_importing_loads_no_optional_library():
    code = (
        "import sys, cutshape.io.meshes, cutshape.io.pictures, cutshape.io.stl, cutshape.io.vtk\n"
        "assert not {'gmsh', 'h5py', 'matplotlib', 'meshio'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_notebook_shows_the_picture_once_with_or_without_pyplot():
    sources = [
        "import sys\nfrom mpi4py import MPI\nfrom dolfinx import mesh\nimport cutshape\n"
        "from cutshape.io.pictures import plot\n"
        "phi = cutshape.level_set(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), lambda x: -1)",
        "plot(cutshape.Cut(phi).inside)",
        "assert 'matplotlib.pyplot' not in sys.modules\n%matplotlib inline",
        "plot(cutshape.Cut(phi).inside)",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    nbclient.execute(notebook, timeout=120)
    pictures = [
        sum("image/png" in out.get("data", {}) for out in c.outputs) for c in notebook.cells
    ]
    assert pictures == [0, 1, 0, 1]


@pytest.mark.parametrize(
    ("name", "start"), [("a.pdf", b"%PDF"), ("a.SVG", b"<?xml"), ("a.pdf.png", b"\x89PNG")]
)
def test_the_name_of_a_file_chooses_its_format(name, start, folder):
    phi = level_set(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), lambda x: x[0] - 0.4)
    plot(Cut(phi).inside, path=folder / name)
    assert (folder / name).read_bytes().startswith(start)


def test_a_name_is_not_read_as_mathematics(folder):
    cut = square(lambda x: x[0] - 0.4)
    cut.phi.name = "cost $ per_kg_$"
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        plot(cut.inside, cut.phi, path=folder / "a.svg")
    assert ">cost $ per_kg_$<" in (folder / "a.svg").read_text()

"""VTK files, as meshio reads them."""

import math
from functools import cache
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import pytest
import trimesh
import ufl
from dolfinx import fem, mesh

from cutshape.errors import InputError
from cutshape.geometry.cut import Cut
from cutshape.geometry.level_set import level_set
from cutshape.io.vtk import write_series, write_surface, write_vtk
from cutshape.parallel import on_root

COMM = MPI.COMM_WORLD
pytestmark = pytest.mark.mpi3


@cache
def box(dim):
    return mesh.create_unit_square(COMM, 6, 6) if dim == 2 else mesh.create_unit_cube(COMM, 4, 4, 4)


def corner(dim, size=0.9):
    return Cut(level_set(box(dim), lambda x: x.sum(axis=0) - size))


def function(dim, element, values, name="f"):
    result = fem.Function(fem.functionspace(box(dim), element), name=name)
    result.interpolate(values)
    return result


def pieces(path):
    assert path.suffix == (".vtu" if COMM.size == 1 else ".pvtu")
    names = [piece.get("Source", path.name) for piece in ElementTree.parse(path).iter("Piece")]
    return [meshio.read(path.with_name(name)) for name in names]


def sizes(piece, dim):
    corners = piece.points[piece.cells[0].data][..., :dim]
    return np.linalg.det(corners[:, 1:] - corners[:, :1]) / math.factorial(dim)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("size", [0.1, 0.9, 1.0])
def test_sub_cells_are_upright_and_fill_each_phase(folder, dim, size):
    cut, volume = corner(dim, size), size**dim / math.factorial(dim)
    for name, expected in [("inside", volume), ("outside", 1 - volume)]:
        path = write_vtk(folder / "new é" / f"{name}.vtu", getattr(cut, name), cut.phi)
        found = np.concatenate([sizes(piece, dim) for piece in pieces(path)])
        assert found.min() > -1e-16
        assert found.sum() == pytest.approx(expected, rel=1e-12)


def test_tetrahedra_meet_face_to_face(folder):
    found = pieces(write_vtk(folder / "a", corner(3).inside))
    corners = np.concatenate([piece.points[piece.cells[0].data] for piece in found])
    faces = corners[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]].reshape(-1, 3, 3)
    _, first, count = np.unique(faces.sum(axis=1).round(9), True, False, True, axis=0)
    area = trimesh.triangles.area(faces[first[count == 1]]).sum()
    assert area == pytest.approx(0.9**2 * (3 + np.sqrt(3)) / 2)


@pytest.mark.parametrize("dim", [2, 3])
def test_fields_have_their_values_at_the_cut_points(folder, dim):
    cut, cell = corner(dim), box(dim).basix_cell()
    parts = [basix.ufl.element("P", cell, 2, shape=(dim,)), basix.ufl.element("P", cell, 1)]
    mixed = fem.Function(fem.functionspace(box(dim), basix.ufl.mixed_element(parts)))
    mixed.sub(0).interpolate(lambda x: x[:dim] ** 2)
    mixed.sub(1).interpolate(lambda x: 1 + x[1])
    fields = {
        "u": mixed.sub(0),
        'p <"é">': mixed.sub(1),
        "gradient": ufl.grad(ufl.split(mixed)[0]),
        "flux": function(dim, ("RT", 1), lambda x: x[:dim]),
        "wave": ufl.sin(ufl.SpatialCoordinate(box(dim))[0]),
        "constant": function(dim, ("DG", 0), lambda x: 7 + 0 * x[0]),
        "normal": cut.normal,
        "zero": 0 * cut.normal,
    }
    for piece in pieces(write_vtk(folder / "a", cut.inside, fields)):
        x, data = piece.points, piece.point_data
        assert len(np.unique(x.round(9), axis=0)) == len(x)
        assert data["u"] == pytest.approx(x**2)
        assert data['p <"é">'] == pytest.approx(1 + x[:, 1])
        assert data["gradient"] == pytest.approx((2 * x[:, None] * np.eye(3)).reshape(-1, 9))
        assert data["flux"] == pytest.approx(x)
        assert data["wave"] == pytest.approx(np.sin(x[:, 0]), abs=1e-6)
        assert piece.cell_data["zero"][0] == pytest.approx(0)
        assert piece.cell_data["constant"][0] == pytest.approx(7)
        assert piece.cell_data["normal"][0][:, :dim] == pytest.approx(dim**-0.5)


def test_jumps_are_kept_and_equal_names_are_numbered(folder):
    step = function(2, ("DG", 0), lambda x: 1.0 * (x[0] > 0.5))
    ramp = step * ufl.SpatialCoordinate(box(2))[0]
    for piece in pieces(write_vtk(folder / "a", corner(2).inside, [step, ramp])):
        cells = piece.cells[0].data
        x = piece.points[cells, 0]
        right = x.mean(axis=1) > 0.5
        assert piece.cell_data["f"][0] == pytest.approx(1.0 * right)
        assert piece.point_data["f_2"][cells] == pytest.approx(x * right[:, None])


def test_an_indicator_follows_the_cut(folder):
    cut = corner(2)
    isolated = cut.inside.isolated(mesh.locate_entities(box(2), 1, lambda x: x[0] < 1e-9))
    cut.phi.interpolate(lambda x: 0.7 - x[0])
    for piece in pieces(write_vtk(folder / "a", cut.inside, isolated)):
        assert piece.points[:, 0].min() >= 0.7 - 1e-12
        assert piece.cell_data["isolated"][0] == pytest.approx(1)


def test_an_empty_phase_gives_a_file_without_cells(folder):
    cut = corner(2, -1)
    path = write_vtk(folder / "a", cut.inside, [cut.phi, cut.normal])
    root = ElementTree.parse(path if COMM.size == 1 else folder / "a_p0.vtu")
    assert root.find(".//Piece").get("NumberOfCells") == "0"


def test_a_frame_is_the_closed_surface_or_the_flat_phase(folder):
    found = pieces(write_surface(folder / "cube", corner(3).inside))
    corners = np.concatenate([piece.points[piece.cells_dict["triangle"]] for piece in found])
    solid = trimesh.Trimesh(**trimesh.triangles.to_kwargs(corners))
    assert solid.is_volume
    assert solid.volume == pytest.approx(0.9**3 / 6)
    found = pieces(write_surface(folder / "square", corner(2).inside))
    assert sum(sizes(piece, 2).sum() for piece in found) == pytest.approx(0.9**2 / 2)


def test_a_series_survives_moving_its_folder(folder):
    frames = [
        (size, write_surface(folder / "run" / "frames" / f"at_{size}", corner(2, size).inside))
        for size in (0.2, 0.6)
    ]
    write_series(folder / "run" / "design.pvd", frames[:1], COMM)
    write_series(folder / "run" / "design.pvd", frames, COMM)
    moved = on_root(COMM, "Moving", lambda: (folder / "run").rename(folder / "moved"))
    entries = list(ElementTree.parse(moved / "design.pvd").iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries] == [0.2, 0.6]
    areas = [sum(sizes(p, 2).sum() for p in pieces(moved / e.get("file"))) for e in entries]
    assert areas == pytest.approx([0.02, 0.18])
    assert sorted(path.name for path in moved.iterdir()) == ["design.pvd", "frames"]


def test_refusals_name_the_remedy(folder):
    cut = corner(2, 0.1)
    on_root(COMM, "Saving", (folder / "file").touch)
    for path, fields, message in [
        ("file/a", (), "Cannot write"),
        ("a", corner(3).phi, "not the mesh of the phase"),
        ("a", {"u": cut.phi.x.array}, "field 'u', not ndarray"),
        ("a", ufl.TestFunction(cut.phi.function_space), "test or trial"),
        ("a", ufl.FacetNormal(box(2)), "points inside cells"),
    ]:
        with pytest.raises(InputError, match=message):
            write_vtk(folder / path, cut.inside, fields)
    with pytest.raises(InputError, match="Cannot write"):
        write_series(folder / "file" / "a", [], COMM)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("noise", [0, 1e-16, 1e-9])
def test_an_interface_through_vertices_leaves_a_mesh_to_solve_on(folder, dim, noise):
    """Below x + y = 1 or above it: half of the box, with no flat cell and no hidden face."""
    cut = Cut(level_set(box(dim), lambda x: np.round(x[0] + x[1] - 1, 9)))
    x = cut.phi.function_space.tabulate_dof_coordinates()
    cut.phi.x.array[:] += noise * np.sin(x @ [91, 57, 33])
    for name in ("inside", "outside"):
        found = pieces(write_vtk(folder / name, getattr(cut, name), cut.phi))
        volumes = np.concatenate([sizes(piece, dim) for piece in found])
        assert volumes.min() > 1e-4
        assert volumes.sum() == pytest.approx(0.5, abs=1e-12 + 10 * noise)
        for piece in found:
            assert len(np.unique(piece.points.round(6), axis=0)) == len(piece.points)
            plane = piece.points[:, :2].sum(axis=1) - 1
            assert piece.point_data["phi"] == pytest.approx(plane, abs=1e-8)
        corners = np.concatenate([piece.points[piece.cells[0].data] for piece in found])
        faces = np.concatenate([np.delete(corners, i, axis=1) for i in range(dim + 1)])
        _, first, count = np.unique(faces.sum(axis=1).round(7), True, False, True, axis=0)
        sides = (faces[:, 1:] - faces[:, :1])[first[count == 1]]
        outer = np.sqrt(np.linalg.det(sides @ sides.swapaxes(1, 2))).sum() / (dim - 1)
        assert outer == pytest.approx(dim + np.sqrt(2))


@pytest.mark.parametrize("dim", [2, 3])
def test_any_mix_of_zeros_and_rounding_errors_gives_the_volume_of_the_cut(folder, dim):
    cut, rng = corner(dim), np.random.default_rng(COMM.rank)
    cut.phi.x.array[:] = rng.choice([-1, -0.3, -1e-17, 0, 2e-17, 0.6], len(cut.phi.x.array))
    for name in ("inside", "outside"):
        phase = getattr(cut, name)
        volumes = np.concatenate([sizes(p, dim) for p in pieces(write_vtk(folder / name, phase))])
        assert volumes.min() > 1e-6
        assert volumes.sum() == pytest.approx(COMM.allreduce(phase.quadrature(0).weights.sum()))


def test_names_stay_text(folder):
    cut = corner(2)
    fields = dict.fromkeys(["a\0b", "a\\x00b", "]]><!-- &amp;\n\t", "\udcff"], cut.phi)
    for piece in pieces(write_vtk(folder / "a&<b>", cut.inside, fields)):
        assert list(piece.point_data) == ["a\\x00b", "a\\x00b_2", "]]><!-- &amp;\n\t", "\\udcff"]

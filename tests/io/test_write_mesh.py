"""Fitted meshes, as meshio, stock DOLFINx and read_mesh see them."""

import re
import warnings
from functools import cache
from itertools import combinations
from math import factorial

from mpi4py import MPI

import gmsh
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import LinearProblem

import cutshape
from cutshape import InputError, physics, shapes
from cutshape.parallel import on_root

COMM = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error:Check the mesh", "ignore:.*in several groups")


@cache
def box(dim, n, alone=False):
    comm = MPI.COMM_SELF if alone else COMM
    return mesh.create_unit_square(comm, n, n) if dim == 2 else mesh.create_unit_cube(comm, n, n, n)


def inside(msh, phi):
    return cutshape.Cut(cutshape.level_set(msh, phi)).inside


def where(msh, dim, marker):
    return cutshape.region(msh, dim, mesh.locate_entities(msh, dim, marker))


def sizes(corners):
    sides = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.abs(np.linalg.det(sides @ sides.swapaxes(1, 2)))) / factorial(sides.shape[1])


def sound(path):
    """The corners of the cells of an .inp file, which must be positive and no slivers."""
    written = meshio.read(path)
    (block,) = written.cells
    corners, dim = written.points[block.data], block.dim
    assert len(np.unique(block.data)) == len(written.points)
    sides = corners[:, 1:] - corners[:, :1]
    assert (np.linalg.det(sides) > 0).all()
    slopes = np.linalg.inv(sides).swapaxes(1, 2)
    slopes = np.concatenate([slopes, -slopes.sum(axis=1, keepdims=True)], axis=1)
    lengths = np.linalg.norm(slopes, axis=2)
    centres = np.linalg.solve(sides, (sides**2).sum(axis=2, keepdims=True) / 2)
    ratio = (dim / lengths.sum(axis=1) / np.linalg.norm(centres, axis=(1, 2))).min()
    unit = slopes / lengths[..., None]
    cosines = [-(unit[:, i] * unit[:, j]).sum(axis=1) for i, j in combinations(range(dim + 1), 2)]
    angle = np.degrees(np.arccos(np.max(cosines)))
    assert ratio > 0.1
    assert angle > (15 if dim == 2 else 10)
    return corners, ratio, angle


def group_sizes(data):
    """The volume, area or length of each group, or its number of points."""
    msh, found = data.mesh, {}
    for name, (dim, tag) in data.physical_groups.items():
        tags = data[1 + msh.topology.dim - dim]
        own = tags.find(tag)[tags.find(tag) < msh.topology.index_map(dim).size_local]
        msh.topology.create_connectivity(dim, msh.topology.dim)
        msh.topology.create_connectivity(msh.topology.dim, dim)
        msh.topology.create_entity_permutations()
        corners = msh.geometry.x[mesh.entities_to_geometry(msh, dim, own)]
        found[name] = msh.comm.allreduce(sizes(corners).sum())
    return found


SHAPES = {
    "through vertices": (lambda x: x[0] + x[1] - 1, 0.5),
    "beside vertices": (lambda x: 1e-200 * (x[0] - 0.5 - 1e-13), 0.5),
    "grazing": (lambda x: 0.01 * (x[0] - 0.4) - x[1], 1 - 0.01 * 0.6**2 / 2),
    "a wedge": (lambda x: x[1] - np.maximum(0.1 * (x[0] - 0.21), 4 * x[0] - 1.97), None),
    "two pieces": (lambda x: 0.2 - abs(x[0] - 0.5), 0.6),
    "a crack": (lambda x: 0.002 - abs(x[0] - 0.5), 0.996),
    "touching": (lambda x: np.sign(x[0] - 0.5) * (x[1] - 0.5) * abs(x[0] - 0.5), None),
    "all solid": (lambda x: -1 + 0 * x[0], 1),
}


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", SHAPES)
def test_awkward_cuts_keep_their_volume_and_have_no_slivers(folder, name, dim):
    phi, volume = SHAPES[name]
    solid = inside(box(dim, 4), phi)
    corners, *_ = sound(cutshape.write_mesh(folder / "a.inp", solid, size=0.15))
    volume = volume or cutshape.assemble_scalar(1 * solid.dx)
    assert sizes(corners).sum() == pytest.approx(volume, rel=0.003)
    assert corners.min() >= 0
    assert corners.max() <= 1


@pytest.mark.parametrize(("dim", "n"), [(2, 40), (3, 16)])
def test_the_outside_of_a_ball_has_its_cavity_and_reports_its_worst_cell(folder, capsys, dim, n):
    ball = cutshape.Cut(cutshape.level_set(box(dim, n), shapes.ball([0.5] * dim, 0.3)))
    corners, ratio, angle = sound(cutshape.write_mesh(folder / "a.inp", ball.outside, size=0.12))
    cavity = np.pi * 0.3**2 if dim == 2 else 4 / 3 * np.pi * 0.3**3
    assert sizes(corners).sum() == pytest.approx(1 - cavity, rel=0.005)
    assert np.linalg.norm(corners - 0.5, axis=2).min() == pytest.approx(0.3, rel=0.03)
    line = capsys.readouterr().out
    assert "Gmsh could not" not in line
    assert f"{len(corners):,} t" in line
    assert f"radius ratio is {ratio:.2f}" in line
    assert f"angle {angle:.1f} degrees" in line


@pytest.mark.parametrize(("dim", "n"), [(2, 12), (3, 4)])
def test_noise_is_meshed(folder, dim, n):
    solid = inside(box(dim, n), lambda x: np.random.default_rng(1).normal(size=x.shape[1]))
    corners, *_ = sound(cutshape.write_mesh(folder / "a.inp", solid, size=0.4 / n))
    assert sizes(corners).sum() == pytest.approx(cutshape.assemble_scalar(1 * solid.dx), rel=0.01)


def grouped(dim, alone=False):
    """The part y < 0.6 of a box, with groups of every dimension, and their sizes in it."""
    msh = box(dim, 4, alone)
    groups = {
        "left wall": (dim - 1, lambda x: x[0] == 0, 0.6),
        "pad": (dim - 1, lambda x: (x[0] == 1) & (x[1:] < 0.3).all(axis=0), 0.25 ** (dim - 1)),
        "right": (dim - 1, lambda x: x[0] == 1, 0.6),
        "corner": (dim - 1, lambda x: (x[0] * x[1] == 0) & (x[0] + x[1] < 0.3), 0.5),
        "section": (dim - 1, lambda x: (x[0] == 0.75) & (x[1] < 0.3), 0.25),
        "core": (dim, lambda x: x[0] < 0.51, 0.3),
        "probe": (0, lambda x: (x[:dim] == 0.25).all(axis=0), 1),
    }
    if dim == 3:
        groups["wire"] = (1, lambda x: (x[0] == 0.25) & (x[2] == 0.5), 0.6)
    regions = {name: where(msh, k, marker) for name, (k, marker, _) in groups.items()}
    return inside(msh, lambda x: x[1] - 0.6), regions, {n: g[2] for n, g in groups.items()}


@pytest.mark.parametrize("suffix", [".msh", ".inp", ".xdmf"])
@pytest.mark.parametrize("dim", [2, 3])
def test_groups_that_overlap_are_read_back_with_their_sizes(folder, capsys, dim, suffix):
    solid, groups, expected = grouped(dim)
    path = cutshape.write_mesh(folder / f"a{suffix}", solid, groups=groups, size=0.15)
    assert "Gmsh could not" not in capsys.readouterr().out
    data = cutshape.read_mesh(path)
    found = group_sizes(data)
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-9)
    assert all(data.physical_groups[name].dim == groups[name].dim for name in groups)
    if suffix == ".xdmf":
        with io.XDMFFile(COMM, path, "r") as file:
            msh = file.read_mesh()
            msh.topology.create_connectivity(dim - 1, dim)
            cells, facets = (file.read_meshtags(msh, name) for name in ("cell_tags", "facet_tags"))
    elif suffix == ".msh":
        msh, cells, facets, *_ = io.gmsh.read_from_msh(path, COMM, gdim=dim)
    else:
        return
    core, section = (data.physical_groups[name].tag for name in ("core", "section"))
    dx, dS = (
        ufl.Measure("dx", msh, subdomain_data=cells),
        ufl.Measure("dS", msh, subdomain_data=facets),
    )
    assert fem.assemble_scalar(fem.form(1 * dx(core))) == pytest.approx(0.3)
    assert fem.assemble_scalar(fem.form(1 * dS(section))) == pytest.approx(0.25)


@pytest.mark.mpi3
@pytest.mark.parametrize("dim", [2, 3])
def test_the_file_is_the_same_on_any_number_of_ranks(folder, dim):
    def write(name, alone):
        _, groups, _ = grouped(dim, alone)
        corner = inside(box(dim, 4, alone), shapes.ball([0] * dim, 0.45))
        kept = {name: groups[name] for name in ("left wall", "corner")}
        return cutshape.write_mesh(folder / name, corner, groups=kept, size=0.15).read_bytes()

    assert write("all", False) == on_root(COMM, "Writing", lambda: write("one", True))


@pytest.mark.parametrize(("dim", "n"), [(2, 16), pytest.param(3, 8, marks=pytest.mark.long)])
def test_stock_dolfinx_agrees_with_the_check(folder, dim, n):
    msh = box(dim, n)
    clamp = where(msh, dim - 1, lambda x: x[0] == 0)
    pad = where(msh, dim - 1, lambda x: (x[0] == 1) & (abs(x[1:dim] - 0.5) < 0.13).all(axis=0))
    phi = cutshape.level_set(msh, lambda x: -1 + 0 * x[0])
    solid = cutshape.Cut(phi).inside
    V = fem.functionspace(msh, ("Lagrange", 1, (dim,)))
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    a = physics.elasticity(u, v, solid, 1.5, 1.0, anchors=clamp)
    L = physics.force(v, pad, np.eye(dim)[1])
    state = cutshape.LinearProblem(a, L, u=uh, bcs=[cutshape.fixed(V, clamp)])
    result = cutshape.Optimiser(
        cutshape.Functional(ufl.action(L, uh), problems=[state]),
        phi,
        constraints=[
            cutshape.Constraint(cutshape.Functional(1 * solid.dx), upper=0.6 / (dim - 0.5))
        ],
        keep_solid=pad.grown(0.13),
        verbose=False,
    ).run()
    path = cutshape.write_mesh(folder / "a", solid, groups={"clamp": clamp, "pad": pad})

    data = io.gmsh.read_from_msh(path, COMM, gdim=dim)
    V = fem.functionspace(data.mesh, ("Lagrange", 1, (dim,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stress = 2 * ufl.sym(ufl.grad(u)) + 1.5 * ufl.div(u) * ufl.Identity(dim)
    ds = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)
    L = v[1] / 0.25 ** (dim - 1) * ds(data.physical_groups["pad"].tag)
    held = data.facet_tags.find(data.physical_groups["clamp"].tag)
    uh = LinearProblem(
        ufl.inner(stress, ufl.grad(v)) * ufl.dx,
        L,
        bcs=[fem.dirichletbc(np.zeros(dim), fem.locate_dofs_topological(V, dim - 1, held), V)],
        petsc_options_prefix="fitted",
        petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-9, "pc_type": "icc"},
    ).solve()
    compliance = fem.assemble_scalar(fem.form(ufl.action(L, uh)))
    assert compliance == pytest.approx(result.check.objective, rel=0.05)


def test_a_bore_of_a_graded_mesh_stays_put_far_from_the_origin(folder):
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 8)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 14)
        model, occ = gmsh.model, gmsh.model.occ
        plate, bore = occ.addBox(1e4, 0, 0, 40, 20, 6), occ.addCylinder(1e4 + 10, 10, 0, 0, 0, 6, 4)
        occ.cut([(3, plate)], [(3, bore)])
        occ.synchronize()
        model.addPhysicalGroup(3, [plate], name="plate")
        for _, face in model.getEntities(2):
            curved = model.getType(2, face) != "Plane"
            model.addPhysicalGroup(2, [face], name="bore" if curved else f"face_{face}")
        model.mesh.generate(3)
        part = cutshape.read_mesh(model)
    finally:
        gmsh.finalize()
    solid = inside(part.mesh, lambda x: x[0] - 1e4 - 25)
    path = cutshape.write_mesh(folder / "a.inp", solid, groups=part, size=2.0)
    sound(path)
    before, after = group_sizes(part), group_sizes(cutshape.read_mesh(path))
    assert len(before.keys() - after.keys()) == 1  # the far end has gone, without a warning
    assert after["bore"] == pytest.approx(before["bore"], rel=0.003)
    assert after["plate"] == pytest.approx(before["plate"] - 15 * 20 * 6, rel=0.001)
    written = meshio.read(path)
    x, y, z = written.points[written.point_sets["bore"]].T
    radii = np.hypot(x - 1e4 - 10, y - 10)
    assert (z.min(), z.max()) == (0, 6)
    assert 4 * np.cos(np.pi / 10) < radii.min() < radii.max() < 4.04


@pytest.mark.parametrize("dim", [2, 3])
def test_bodies_that_gmsh_cannot_fill_are_meshed_all_the_same(folder, capsys, dim):
    """The skins of two unjoined boxes cross. In 2D that does no harm: each is filled alone."""
    one = box(dim, 2)
    points, cells = one.geometry.x[:, :dim], one.geometry.dofmaps[0].astype(np.int64)
    both = np.vstack([cells, cells + len(points)]), np.vstack([points, points + 0.4])
    msh = mesh.create_mesh(COMM, both[0], one.ufl_domain().ufl_coordinate_element(), both[1])
    solid = inside(msh, lambda x: x[0] - 1.11)
    corners, *_ = sound(cutshape.write_mesh(folder / "a.inp", solid, size=0.3))
    assert sizes(corners).sum() == pytest.approx(1.71, rel=0.003)
    assert ("Gmsh could not fill" in capsys.readouterr().out) == (dim == 3)


def test_an_inp_file_is_within_the_limits_of_calculix(folder):
    msh = mesh.create_rectangle(COMM, [[-1e-3, -1e-3], [0, 0]], [4, 4])
    side, far = where(msh, 1, lambda x: x[0] == -1e-3), where(msh, 1, lambda x: x[1] == 0)
    names = ["a,b", "Side", "si de", "7", "design", "x" * 90]
    groups = dict.fromkeys(names, side) | {"far": far}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        path = cutshape.write_mesh(
            folder / "a.inp", inside(msh, lambda x: x[1] + 3e-4), groups=groups
        )
    missing, renamed = (str(warning.message) for warning in caught)
    assert "does not reach 'far'" in missing
    assert "'a,b' is 'a_b'" in renamed
    text = path.read_text()
    sets = re.findall(r"^\*NSET, NSET=(.*)", text, re.M)
    assert sets == ["a_b", "Side", "si de_2", "SET_7", "design_2", "x" * 72]
    assert re.findall(r"^\*ELEMENT.*", text, re.M) == ["*ELEMENT, TYPE=CPS3, ELSET=DESIGN"]
    rows = [line.split(", ") for line in text.splitlines() if not line.startswith("*")]
    assert max(map(len, rows)) <= 16
    assert max(len(entry) for row in rows for entry in row) <= 20


def test_what_cannot_be_kept_is_warned_of(folder, capsys):
    msh = box(2, 20)
    speck, island = shapes.ball([0.9, 0.9], 0.004), shapes.ball([0.7, 0.5], 0.1)
    solid = inside(msh, shapes.union(lambda x: x[0] - 0.32, speck, island))
    groups = {
        "wall": where(msh, 1, lambda x: x[0] == 0),
        "all": where(msh, 2, lambda x: x[0] < 2),
        "low": where(msh, 2, lambda x: x[1] < 0.21),
    }
    with pytest.warns(UserWarning) as caught:
        path = cutshape.write_mesh(folder / "a.msh", solid, groups=groups, size=0.03)
    adrift, overlap = (str(warning.message) for warning in caught)
    assert "No group touches 1 of its 2 pieces" in adrift
    assert "'all' lost the cells of smaller groups" in overlap
    assert "left out: 1." in capsys.readouterr().out
    assert group_sizes(io.gmsh.read_from_msh(path, COMM, gdim=2))["low"] == pytest.approx(0.064)


def test_a_sharp_corner_of_the_part_and_a_film_are_warned_of(folder):
    msh = mesh.create_unit_square(COMM, 4, 4)
    msh.geometry.x[:, 0] += 20 * msh.geometry.x[:, 1]
    with pytest.warns(UserWarning, match="poor triangles. The worst, at"):
        cutshape.write_mesh(folder / "a", inside(msh, lambda x: -1 + 0 * x[0]), size=0.5)
    film = inside(box(2, 4), lambda x: np.minimum(x[1] - 0.003, x[0] - 0.1))
    with pytest.warns(UserWarning, match="Its area differs from that of the phase"):
        cutshape.write_mesh(folder / "a", film, size=0.12)


@pytest.mark.mpi
def test_bad_input_is_refused_on_all_ranks_and_loses_no_file(folder):
    solid, path = inside(box(2, 4), lambda x: x[0] - 0.3), folder / "a.msh"
    on_root(COMM, "Writing", lambda: path.write_text("kept"))
    foreign = where(box(2, 12), 1, lambda x: x[0] == 0)
    for message, arguments in [
        ("Expected a phase", {"phase": solid.cut}),
        ("phase is empty", {"phase": inside(box(2, 4), lambda x: 1 + x[0])}),
        ("nowhere thicker", {"phase": inside(box(2, 4), lambda x: x[0] - 1e-7)}),
        ("positive length", {"size": 0}),
        ("positive length", {"size": np.nan}),
        ("positive length", {"size": "fine"}),
        ("the limit is 20,000,000. Pass a larger size", {"size": 1e-5}),
        ("the limit is 20,000,000", {"size": 1e-300}),
        ("dictionary of regions", {"groups": [foreign]}),
        ("takes a region", {"groups": {"a": [0, 1]}}),
        ("name of a group", {"groups": {1: foreign}}),
        ("another mesh", {"groups": {"a": foreign}}),
        ("not .vtu", {"path": folder / "a.vtu"}),
        ("with a colon", {"path": folder / "a:b.xdmf"}),
        ("Cannot write", {"path": path / "a.msh"}),
    ]:
        with pytest.raises(InputError, match=message):
            cutshape.write_mesh(**{"path": path, "phase": solid} | arguments)
    assert [(file.name, file.read_text()) for file in folder.iterdir()] == [("a.msh", "kept")]


def test_an_xdmf_file_is_kept_if_its_arrays_cannot_be_written(folder):
    (folder / "a.h5").mkdir()
    (folder / "a.xdmf").write_text("kept")
    with pytest.raises(InputError, match="Cannot write"):
        cutshape.write_mesh(folder / "a.xdmf", inside(box(2, 4), lambda x: x[0] - 0.3))
    assert sorted(file.name for file in folder.iterdir()) == ["a.h5", "a.xdmf"]
    assert (folder / "a.xdmf").read_text() == "kept"


def test_a_wall_thinner_than_the_size_is_refined(folder):
    plate = mesh.create_box(COMM, [[0, 0, 0], [1, 0.5, 0.02]], [4, 2, 1])
    solid = inside(plate, lambda x: x[0] - 0.6)
    corners, *_ = sound(cutshape.write_mesh(folder / "a.inp", solid, size=0.5))
    assert sizes(corners).sum() == pytest.approx(0.006, rel=0.003)

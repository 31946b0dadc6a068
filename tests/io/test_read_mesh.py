"""Meshes as users bring them: a 2 x 1 (x 1) box with known lengths, areas and volumes."""

import codecs
from contextlib import contextmanager, nullcontext

from mpi4py import MPI

import gmsh
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh

from cutshape import Cut, assemble_scalar, level_set
from cutshape.errors import CutShapeError, InputError
from cutshape.io.meshes import read_mesh
from cutshape.parallel import on_root

COMM = MPI.COMM_WORLD
pytestmark = [
    pytest.mark.mpi,
    pytest.mark.filterwarnings("error:Check the mesh(?!.*in several groups)"),
    pytest.mark.filterwarnings("ignore:Check the mesh.*in several groups"),
]


@contextmanager
def session(dim=2, groups=("domain", "left", "walls"), z=0.0, generate=None, **options):
    """Mesh the box on rank 0. Group 1 is the domain, 2 is x = 0, and 3 is the whole boundary."""
    if COMM.rank == 0:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        occ.addRectangle(0, 0, z, 2, 1) if dim == 2 else occ.addBox(0, 0, 0, 2, 1, 1)
        occ.addPoint(5, 5, 5)
        occ.synchronize()
        left = gmsh.model.getEntitiesInBoundingBox(-1, -1, -9, 1e-3, 9, 9, dim - 1)
        members = {
            "domain": (1, gmsh.model.getEntities(dim)),
            "left": (2, left),
            "walls": (3, gmsh.model.getEntities(dim - 1)),
            "côté solide": (4, gmsh.model.getEntities(dim)),
            "origin": (5, gmsh.model.getEntitiesInBoundingBox(*[-1e-3] * 3, *[1e-3] * 3, 0)),
        }
        for name in groups:
            tag, entities = members[name]
            gmsh.model.addPhysicalGroup(entities[0][0], [e for _, e in entities], tag, name)
        for name, value in {"MeshSizeMax": 0.4, **options}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(dim if generate is None else generate)
    try:
        yield gmsh.model
    finally:
        if COMM.rank == 0:
            gmsh.finalize()


def saved(path, *args, edit=lambda data: data, **options):
    with session(*args, **options):
        if COMM.rank == 0:
            gmsh.write(str(path))
            path.write_bytes(edit(path.read_bytes()))
    return path


def size(msh, kind, tags=None, tag="everywhere"):
    measure = ufl.Measure(kind, msh, tag, subdomain_data=tags)
    return COMM.allreduce(fem.assemble_scalar(fem.form(1 * measure)))


def check_box(data, dim, tagged=True):
    msh = data.mesh
    assert msh.topology.dim == msh.geometry.dim == dim
    assert msh.ufl_domain().ufl_coordinate_element().degree == 1
    assert (COMM.allreduce(msh.topology.index_map(dim).num_ghosts) > 0) == (COMM.size > 1)
    assert size(msh, "dx") == pytest.approx(2)
    if tagged:
        left = mesh.locate_entities(msh, dim - 1, lambda x: np.isclose(x[0], 0))
        assert np.array_equal(data.facet_tags.find(2), np.sort(left))
        assert len(data.cell_tags.find(1)) == len(msh.geometry.dofmaps[0])


@pytest.mark.parametrize(
    ("dim", "options"),
    [
        (2, {"MshFileVersion": 2.2, "groups": ("domain", "left")}),
        (2, {"MshFileVersion": 4.1, "Binary": 1, "z": 0.7}),
        (2, {"edit": lambda data: codecs.BOM_UTF8 + data.replace(b"\n", b"\r\n")}),
        (3, {"MshFileVersion": 2.2, "Binary": 1, "ElementOrder": 2}),
        (3, {"SaveAll": 1, "ElementOrder": 2, "FirstNodeTag": 1000}),
    ],
)
def test_every_way_of_saving_gives_the_box(folder, capfd, dim, options):
    data = read_mesh(str(saved(folder / "pièce à l'essai.msh", dim, **options)))
    assert capfd.readouterr() == ("", "")
    check_box(data, dim)
    assert data.physical_groups["left"] == (dim - 1, 2)


@pytest.mark.mpi3
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_an_entity_belongs_to_each_of_its_groups(folder, version):
    groups = ("domain", "left", "walls", "côté solide", "origin")
    with pytest.warns(UserWarning, match=r"miss some of 'left' \(tag 2\), 'domain' \(tag 1\)"):
        data = read_mesh(saved(folder / "box.msh", 2, groups, MshFileVersion=version))
    check_box(data, 2)
    assert all(np.all(np.diff(tags.indices) > 0) for tags in data[1:4])
    assert set(data.facet_tags.values) <= {3}
    solid = Cut(level_set(data.mesh, lambda x: x[1] - 0.7)).inside
    left = solid.ds(2, subdomain_data=data.facet_tags)
    lower = solid.dx(1, subdomain_data=data.cell_tags)
    assert [assemble_scalar(1 * left), assemble_scalar(1 * lower)] == pytest.approx([0.7, 1.4])
    assert size(data.mesh, "ds", data.facet_tags, 2) == pytest.approx(1)
    assert size(data.mesh, "ds", data.facet_tags, 3) == pytest.approx(6)
    solid = data.physical_groups["côté solide"].tag
    assert np.array_equal(data.cell_tags.find(solid), data.cell_tags.find(1))
    corner = mesh.locate_entities(data.mesh, 0, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    assert np.array_equal(data.ridge_tags.find(5), corner)


def test_tags_of_single_elements_are_not_spread_over_their_entity(folder):
    square = meshio.Mesh(
        [[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 3, 0]],
        [("triangle", [[0, 1, 2], [0, 2, 3]])],
        cell_data={"gmsh:physical": [[3, 4]], "gmsh:geometrical": [[1, 1]]},
    )
    on_root(COMM, "Saving", lambda: square.write(folder / "a.msh", "gmsh22", binary=False))
    data = read_mesh(folder / "a.msh")
    assert size(data.mesh, "dx", data.cell_tags, 3) == pytest.approx(0.5)


@pytest.mark.parametrize("options", [{"groups": ()}, {"SaveAll": 1, "MshFileVersion": 2.2}])
def test_groups_may_be_absent_or_lost(folder, options):
    lost = pytest.warns(UserWarning, match="no elements: 'left'.*SaveAll")
    with lost if "SaveAll" in options else nullcontext():
        data = read_mesh(saved(folder / "box.msh", **options))
    check_box(data, 2, tagged=False)
    assert data.cell_tags is data.facet_tags is None
    with pytest.raises(KeyError, match="no named groups"):
        data.physical_groups["left"]


@pytest.mark.mpi3
def test_a_live_model_needs_only_boundary_groups():
    with session(3, ("left", "walls")) as model:
        data = read_mesh(model)
    check_box(data, 3, tagged=False)
    assert data.cell_tags is None
    assert size(data.mesh, "ds", data.facet_tags, 3) == pytest.approx(10)
    with pytest.raises(KeyError, match=r"'Left'\. Its groups are 'left', 'walls'\.$") as caught:
        data.physical_groups["Left"]
    assert isinstance(caught.value, CutShapeError)


def test_an_open_session_is_left_alone(folder):
    def state():
        return gmsh.model.list(), gmsh.model.getEntities(), gmsh.model.mesh.getMaxNodeTag()

    path = saved(folder / "box.msh", 3)
    with session(2) as model:
        before = on_root(COMM, "Looking", state)
        read_mesh(path)
        check_box(read_mesh(model), 2)
        assert on_root(COMM, "Looking", state) == before


@pytest.mark.parametrize("dim", [2, 3])
def test_xdmf_from_dolfinx(folder, dim):
    with session(dim, ("domain", "left")) as model:
        data = read_mesh(model)
    encoding = (
        io.XDMFFile.Encoding.ASCII if (dim, COMM.size) == (2, 1) else io.XDMFFile.Encoding.HDF5
    )
    with io.XDMFFile(COMM, folder / "ma pièce.xdmf", "w", encoding) as file:
        data.mesh.name = "any name"
        file.write_mesh(data.mesh)
        file.write_meshtags(data.facet_tags, data.mesh.geometry)
        file.write_meshtags(data.cell_tags, data.mesh.geometry)
    check_box(read_mesh(folder / "ma pièce.xdmf"), dim)
    if dim == 3:
        on_root(COMM, "Removing", (folder / "ma pièce.h5").unlink)
        with pytest.raises(InputError, match=r"ma pièce\.h5' is missing"):
            read_mesh(folder / "ma pièce.xdmf")


@pytest.mark.parametrize("groups", [("domain",), ("domain", "left")])
def test_xdmf_from_meshio(folder, groups):
    path = saved(folder / "box.msh", 2, groups, MshFileVersion=2.2, ElementOrder=3 - len(groups))
    on_root(COMM, "Converting", lambda: meshio.gmsh.read(path).write(folder / "box.xdmf"))
    data = read_mesh(folder / "box.xdmf")
    check_box(data, 2, tagged="left" in groups)
    assert len(data.cell_tags.find(1)) == len(data.mesh.geometry.dofmaps[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"edit": lambda data: data[:-200]}, "truncated"),
        ({"edit": lambda data: data[: len(data) // 2], "Binary": 1}, "truncated"),
        ({"edit": lambda data: data[:900] + data[1500:]}, "damaged"),
        ({"edit": lambda data: b""}, "not a Gmsh mesh"),
        ({"edit": lambda data: data.replace(b"left", "côté".encode("cp1252"))}, "not in UTF-8"),
        ({"RecombineAll": 1}, "quadrilateral cells"),
        ({"groups": ("left",)}, "no triangles.*SaveAll"),
        ({"dim": 3, "groups": ("walls",), "MshFileVersion": 2.2}, "no tetrahedra.*SaveAll"),
    ],
)
def test_a_bad_file_gives_one_error_on_every_rank(folder, options, message):
    with pytest.raises(InputError, match=f"bad.msh.*{message}"):
        read_mesh(saved(folder / "bad.msh", **options))


def test_a_bad_source_gives_one_error_on_every_rank(folder):
    on_root(
        COMM, "Saving", lambda: [(folder / n).write_text("<Xdmf><") for n in ("a.xdmf", "a.geo")]
    )
    for source, message in [
        (folder / "absent.msh", "no such file"),
        (folder / "a.xdmf", "truncated"),
        (folder / "a.geo", r"Only \.msh, \.xdmf and \.inp"),
        (3, "path or gmsh.model"),
        (gmsh.model, "not running"),
    ]:
        with pytest.raises(InputError, match=message):
            read_mesh(source)
    with session(3, generate=2) as model, pytest.raises(InputError, match="no tetrahedra"):
        read_mesh(model)


def test_a_missing_system_library_is_named(folder, monkeypatch):
    path = saved(folder / "box.msh")
    on_root(COMM, "Saving", lambda: (folder / "gmsh.py").write_text("raise OSError('libGLU.so.1')"))
    monkeypatch.syspath_prepend(folder)
    with pytest.raises(InputError, match=r"libGLU\.so\.1.*libglu1-mesa"):
        read_mesh(path)

"""What each format allows, beyond the plain files of Gmsh and DOLFINx."""

from functools import partial

import h5py
import meshio
import numpy as np
import pytest
from mesh_files import Sample, block, corners, inp, measure, msh, saved, xdmf

from cutshape import InputError, read_mesh

pytestmark = pytest.mark.filterwarnings("error:Check the mesh")
SQUARE, BAR = block([1, 1]), block([2, 1, 1])


def item(shape, text, more=""):
    return f'<DataItem Dimensions="{shape}" {more}>{text}</DataItem>'


def grid(cells=None, more="", points="0 0 1 0 1 1 0 1", kind="Triangle"):
    topology = f'<Topology Type="{kind}">{cells or item("2 3", "0 1 2 0 2 3")}</Topology>'
    return f'<Grid>{topology}<Geometry Type="XY">{item("4 2", points)}</Geometry>{more}</Grid>'


def domain(*grids):
    return f"<Xdmf><Domain>{''.join(grids)}</Domain></Xdmf>"


def field(name, values, more=""):
    return f'<Attribute Name="{name}" Center="Cell">{item(2, values, more)}</Attribute>'


@pytest.mark.parametrize(("version", "counts"), [("4", "<u8"), ("4", "<u4"), ("4.1", ">u4")])
def test_binary_gmsh_files_of_other_builds(folder, version, counts):
    data = read_mesh(saved(folder / "a.msh", msh(BAR, version, counts, [("left", 2, 2)])))
    assert [measure(data, 3, 7), measure(data, *data.physical_groups["left"])] == pytest.approx(
        [2, 1]
    )


@pytest.mark.parametrize("counts", [None, "<u8"])
def test_an_element_of_format_2_without_a_group_gets_none(folder, counts):
    cells = SQUARE.blocks[0][1]
    tips = [(6, np.array([[0], [3]])), (0, np.array([[1]]))]
    sample = SQUARE._replace(blocks=[(5, cells[:1]), (0, cells[1:]), *tips])
    data = read_mesh(saved(folder / "a.msh", msh(sample, "2.2", counts)))
    assert [measure(data, 2), measure(data, 2, 5), measure(data, 0, 6)] == pytest.approx(
        [1, 0.5, 2]
    )


@pytest.mark.parametrize("binary", [False, True])
def test_gmsh_format_4_0_from_meshio_which_declares_no_entities(folder, binary):
    bar = meshio.Mesh(BAR.points, [("tetra", BAR.blocks[0][1])])
    meshio.gmsh.write(folder / "a.msh", bar, "4.0", binary=binary)
    assert measure(read_mesh(folder / "a.msh"), 3) == pytest.approx(2)


@pytest.mark.mpi3
def test_a_second_file_gives_the_facets_in_any_numbering(folder):
    (cells, left), points = BAR.blocks, BAR.points
    bare = saved(folder / "a.xdmf", partial(xdmf, Sample(points, [cells]), mixed=False))
    used, rows = np.unique(left[1], return_inverse=True)
    for sample in (Sample(points, [left]), Sample(points[used], [(2, rows.reshape(-1, 3))])):
        data = read_mesh(bare, facets=saved(folder / "b.xdmf", partial(xdmf, sample, mixed=False)))
        assert [measure(data, 3, 7), measure(data, 2, 2)] == pytest.approx([2, 1])
        assert not corners(data, 2, 2)[..., 0].any()
    moved = saved(folder / "c.xdmf", partial(xdmf, Sample(points + 0.3, [left])))
    for facets, message in [
        (bare, "no tags on elements"),
        (moved, "same mesh"),
        (folder / "absent.xdmf", "absent.xdmf.*no such file"),
    ]:
        with pytest.raises(InputError, match=message):
            read_mesh(bare, facets=facets)
    with pytest.raises(InputError, match="facets="):
        read_mesh(bare, moved)


def test_a_mixed_topology_of_second_order(folder):
    x = np.vstack([np.zeros(3), np.eye(3)])
    x = np.vstack([x, (x[[0, 1, 0, 0, 1, 2]] + x[[1, 2, 2, 3, 3, 3]]) / 2])
    cells = {
        "vertex": [3],
        "line3": [0, 1, 4],
        "triangle6": [0, 1, 2, 4, 5, 6],
        "tetra10": range(10),
    }
    tags = {"gmsh:geometrical": [[9]] * 4, "gmsh:physical": [[4], [3], [2], [1]]}
    blocks = [(kind, np.array([row])) for kind, row in cells.items()]
    meshio.Mesh(x, blocks, cell_data=tags).write(folder / "a.xdmf")
    data = read_mesh(folder / "a.xdmf")
    assert [measure(data, d, 4 - d) for d in range(4)] == pytest.approx([1, 1, 1 / 2, 1 / 6])


def test_integers_are_tags_before_whole_reals_and_a_choice_is_reported(folder):
    def tags(*fields):
        text = domain(grid(more="".join(fields)))
        return sorted(read_mesh(saved(folder / "a.xdmf", text)).cell_tags.values)

    assert tags(field("density", "1.0 1.0"), field("material", "3 4")) == [3, 4]
    assert tags(field("density", "1 1"), field("material", "3 4", 'DataType="Int"')) == [3, 4]
    assert tags(field("density", "0.5 1"), field("material", "3.0 4.0")) == [3, 4]
    assert tags(field("material", f"3 {2**64 - 1}")) == [3]
    with pytest.warns(UserWarning, match="data 'owner'.*'material' were not read"):
        assert tags(field("owner", "0 1"), field("material", "3 4")) == [0, 1]
    with pytest.warns(UserWarning, match="'id' was not read"):
        assert tags(field("id", f"1 {2**32}"), field("material", "3 4")) == [3, 4]


def test_the_pieces_of_a_collection_are_one_mesh_and_other_meshes_are_reported(folder):
    left = grid(more=field("part", "1 1"))
    right = grid(more=field("part", "2 2"), points="1 0 2 0 2 1 1 1")
    text = domain(f'<Grid GridType="Collection" CollectionType="Spatial">{left}{right}</Grid>')
    data = read_mesh(saved(folder / "a.xdmf", text))
    assert [measure(data, 2, tag) for tag in (None, 1, 2)] == pytest.approx([2, 1, 1])
    assert data.mesh.topology.index_map(0).size_global == 6
    with pytest.warns(UserWarning, match="several meshes"):
        assert measure(
            read_mesh(saved(folder / "a.xdmf", domain(left, right))), 2
        ) == pytest.approx(1)


ASSEMBLY = """*Heading
*Part, name="a part"
*Include, input=nodes.txt
*Element, type=CPS6
1, 1, 2, 3, 5, 6,
7
*Nset, nset=Foot
1, 2, 5
*Nset, nset=Tip
3,
*Elset, elset=_Slope_S2, internal
1
*Surface, type=ELEMENT, name=Slope
_slope_s2, S2
*End Part
*Assembly, name=Assembly
*Instance, name=One, part="a part"
*End Instance
*Instance, name=Two, part="a part"
9., 0., 0.
9., 0., 0., 9., 0., 1., 90.
*End Instance
*Elset, elset=Both, instance=One, generate
1, 2000000000, 1
*Elset, elset=both
Two.1
*Nset, nset=Feet
One.Foot, Two.Foot
*Surface, name=Skin
Two.1,
*End Assembly
*Step
*Node Output
U
*End Step
"""


@pytest.mark.mpi3
def test_an_abaqus_assembly_with_its_sets_and_surfaces(folder):
    saved(
        folder / "nodes.txt", "*Node\n1\n2, 4.D0,\n3, , 3\n5, 2\n6, 2, 1.5\n7, 0, 1.5, 0, 0, 0, 1"
    )
    with pytest.warns(UserWarning, match="in several groups"):
        data = read_mesh(saved(folder / "a.inp", ASSEMBLY))
    groups = data.physical_groups
    expected = {"Both": 12, "Feet": 8, "One.Foot": 4, "Two.Slope": 5, "Skin": 12, "One.Tip": 1}
    assert {name: measure(data, *groups[name]) for name in expected} == pytest.approx(expected)
    assert corners(data, *groups["Two.Tip"]).ravel() == pytest.approx([6, 0, 0])
    assert len(groups) == 9


def test_the_faces_of_an_abaqus_tetrahedron(folder):
    text = "*NODE\n1,0,0,0\n2,1,0,0\n3,0,2,0\n4,0,0,3\n*ELEMENT,TYPE=C3D4,ELSET=PART\n1,1,2,3,4\n"
    text += "*NSET,NSET=CLAMP\n1,2,3\n*NSET,NSET=EDGE\n1,4\n"
    text += "".join(f"*SURFACE,NAME=F{i}\nPART,S{i}\n" for i in (2, 3, 4))
    data = read_mesh(saved(folder / "a.inp", text))
    sizes = {name: measure(data, *group) for name, group in data.physical_groups.items()}
    assert sizes == pytest.approx({"PART": 1, "CLAMP": 1, "EDGE": 3, "F2": 1.5, "F3": 3.5, "F4": 3})


def huge_array(path):
    with h5py.File(path.with_suffix(".h5"), "w") as file:
        file.create_dataset("cells", (3 * 10**9, 3), "i8", chunks=True)
    return domain(grid(item("2 3", "a.h5:/cells", 'Format="HDF"')))


def text_of(version, old, new):
    return msh(SQUARE, version).replace(old, new)


LOOP = '<DataItem Reference="/Xdmf/Domain/Grid/Topology/DataItem"/>'
REFUSED = [
    ("msh", text_of("4.1", b"1 4 1 4", b"1 200000000 1 4"), "200,000,000 nodes.*100,000,000"),
    ("msh", text_of("4.1", b"2 2 2 2", b"2 2 2 3000000000"), "3,000,000,000 elements.*limit"),
    ("msh", text_of("4", b"$Nodes\n1 4", b"$Nodes\n1 900000"), "claims 900,000 nodes"),
    ("msh", text_of("4.1", b"0 1 1 0\n", b"0 1 9999999 0\n"), "10,000,000 geometric.*limit"),
    ("msh", text_of("2.2", b"$Elements\n3", b"$Elements\n2"), "claims 2 elements"),
    ("msh", msh(SQUARE, "2.2", "<u8").replace(b"s\n4\n", b"s\n5000000\n"), "5,000,000 nodes"),
    ("msh", text_of("2.2", b"\n4 1.0", b"\n3 1.0"), "node 3 twice"),
    ("msh", text_of("4.1", b"\n3\n4\n", b"\n3\n3\n"), "node 3 twice"),
    ("xdmf", huge_array, "3,000,000,000 elements.*200,000,000"),
    ("xdmf", domain(grid(item("3 3", "0 1 2 0 2 3"))), r"shape \(3, 3\), and holds 6"),
    ("xdmf", domain(grid(LOOP)), "loop"),
    ("xdmf", domain(grid(item("2 3", "", 'ItemType="Function"'))), "ItemType function"),
    ("xdmf", domain(grid(kind="2DCoRectMesh")), "structured grid"),
    ("xdmf", domain(grid(item(5, "5 0 1 2 3"), kind="Mixed")), "quadrilateral cells"),
    ("xdmf", domain(grid(item(7, "4 0 1 2 4 0 2"), kind="Mixed")), "damaged at element 2"),
    ("inp", inp(SQUARE).replace("CPE3", "CPS4R"), "type CPS4R"),
    ("inp", inp(SQUARE) + "*NGEN\n1, 9\n", r"\*NGEN"),
    ("inp", inp(SQUARE) + "*NODE\n1, 5, 5\n", "node 1 twice"),
    ("inp", "*INCLUDE, INPUT=a.inp\n", "include one another.*limit is 32"),
    ("inp", "*INCLUDE, INPUT=b.inp\n", "b.inp', which is missing"),
]


@pytest.mark.mpi
def test_a_file_that_cannot_be_read_is_refused_with_the_cause(folder):
    for suffix, content, message in REFUSED:
        with pytest.raises(InputError, match=message):
            read_mesh(saved(folder / f"a.{suffix}", content))


def test_a_huge_file_is_refused_unread(folder):
    with (folder / "a.msh").open("wb") as file:
        file.truncate(30 * 10**9)
    with pytest.raises(InputError, match="30,000,000,000 bytes, and the limit is 20,000,000,000"):
        read_mesh(folder / "a.msh")


def test_an_abaqus_node_set_that_loses_a_node_is_reported(folder):
    text = inp(SQUARE) + "*NODE\n9, 5, 5\n*NSET, NSET=TOP\n2, 4, 9\n"
    with pytest.warns(UserWarning, match="'TOP' has lost 1 of 3 nodes"):
        data = read_mesh(saved(folder / "a.inp", text))
    assert data.physical_groups["TOP"].dim == 1
    assert corners(data, *data.physical_groups["TOP"])[..., 1].tolist() == [[1, 1]]

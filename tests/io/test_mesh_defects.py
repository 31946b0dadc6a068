"""Meshes that would give wrong answers: each is refused, or read with a warning."""

from functools import partial

import numpy as np
import pytest
from dolfinx import mesh
from mesh_files import COMM, Sample, beside, block, measure, msh, saved, xdmf

from cutshape import Cut, InputError, level_set, read_mesh

pytestmark = [pytest.mark.mpi3, pytest.mark.filterwarnings("error:Check the mesh")]


def read(folder, sample):
    return read_mesh(saved(folder / "a.xdmf", partial(xdmf, sample)))


@pytest.mark.parametrize("dim", [2, 3])
def test_bodies_that_meet_without_sharing_vertices(folder, dim):
    def pair(x, other, spacing):
        return beside(block([2] * dim), block([2] * dim, [x, other, other][:dim], spacing))

    # Face to face, with other nodes, overlapping, one within the other, and corner to corner.
    for place in [(2, 0, 1), (2, 0.1, 0.7), (1.9, 0.3, 1), (0.3, 0.2, 0.05), (2, 2, 1)]:
        with pytest.warns(UserWarning, match=r"touch or overlap.*occ\.fragment"):
            read(folder, pair(*place))
    assert measure(read(folder, pair(2.001, 0, 1)), dim) == pytest.approx(2 * 2**dim)


def test_hanging_nodes_and_cells_that_overlap(folder):
    points = np.array([[0, 0], [0, 2], [-1, 1], [1, 1], [0, 1], [-0.5, 1]])

    def triangles(*rows):
        return read(folder, Sample(points, [(1, np.array(rows))]))

    with pytest.warns(UserWarning, match="without sharing vertices"):
        triangles([0, 1, 2], [0, 3, 4], [1, 3, 4])
    with pytest.warns(UserWarning) as caught:
        triangles([0, 1, 2], [0, 1, 5])
    assert "overlap near (0, 1)" in str(caught[0].message)
    with pytest.raises(InputError, match=r"more than two share the facet at \(0, 1\)"):
        triangles([0, 1, 2], [0, 1, 3], [0, 1, 5])


def test_groups_that_are_lost_or_share_a_padded_name(folder):
    points, (cells, left) = block([1, 1])
    blocks = [cells, left, (3, np.array([[1, 2], [2, 3]])), (4, np.array([[4]]))]
    names = [("pad  ", 1, 2), ("rib" + 77 * " ", 1, 3), ("probe", 0, 4), ("pad", 2, 7)]
    path = saved(
        folder / "a.msh", msh(Sample(np.vstack([points, [0.2, 0.3]]), blocks), names=names)
    )
    with pytest.warns(UserWarning) as caught:
        data = read_mesh(path)
    probe, rib, pad = (str(warning.message) for warning in caught)
    assert "(0.2, 0.3)" in probe and "'probe' (tag 4) has lost 1 of 1" in probe
    assert "'rib' (tag 3) has lost 1 of 2" in rib
    assert "'pad' is [(1, 2), (2, 7)]" in pad
    assert data.physical_groups == {"rib": (1, 3), "pad": (2, 7)}
    assert data.physical_groups[names[1][0]] == (1, 3)
    assert [measure(data, 1, 2), measure(data, 1, 3)] == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("last", "cell", "message"),
    [
        ([0.5, 0], [0, 4, 2], r"area, near \(0\.5, 0\)"),
        ([0.5, 0], [0, 4, 4], r"area, near \(0\.33\d*, 0\)"),
        ([0.1, 0.7, 0.2], [1, 2, 4, 8], r"volume, near \(0\.275, 0\.425, 0\.3\)"),
    ],
)
def test_a_flat_cell_in_a_file_is_refused_with_its_place(folder, last, cell, message):
    points, blocks = block([1] * len(last))
    with pytest.raises(InputError, match=f"flat cell, of zero {message}"):
        read(folder, Sample(np.vstack([points, last]), [*blocks, (1, np.array([cell]))]))


def test_a_flat_cell_is_refused_in_any_mesh_and_a_thin_one_is_not():
    square = mesh.create_unit_square(COMM, 4, 4)
    x = square.geometry.x
    x[:, 1] *= 1e-9
    phi = level_set(square)
    x[x[:, 0] == 1, 0] = 0.75
    for use in (lambda: Cut(phi), lambda: level_set(square)):
        with pytest.raises(InputError, match=r"flat cell, of zero area, near \(0\.75, "):
            use()

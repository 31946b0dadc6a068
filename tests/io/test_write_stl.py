"""STL files, as trimesh reads them."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import trimesh
from dolfinx import mesh

from cutshape.errors import InputError
from cutshape.geometry.cut import Cut
from cutshape.geometry.level_set import level_set
from cutshape.io.stl import write_stl
from cutshape.parallel import on_root

COMM = MPI.COMM_WORLD
pytestmark = pytest.mark.mpi3


@cache
def box(dim, low=0.0, high=1.0):
    if dim == 2:
        return mesh.create_rectangle(COMM, [[low] * 2, [high] * 2], [4, 4])
    return mesh.create_box(COMM, [[low] * 3, [high] * 3], [4, 4, 4])


def closed_solid(path, phase):
    thickness = 1.0 if phase.cut.mesh.topology.dim == 2 else None
    solid = trimesh.load_mesh(write_stl(path, phase, thickness=thickness))
    COMM.barrier()
    assert solid.is_watertight
    assert solid.is_winding_consistent
    return solid


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("phi", "volume"),
    [
        (lambda x: x[0] - 0.3, 0.3),
        (lambda x: x[0] - 0.5, 0.5),
        (lambda x: 1e-200 * (x[0] - 0.5), 0.5),
        (lambda x: x[0] - 0.5 - 1e-14, 0.5),
        (lambda x: x[0] - 0.5 + 3e-8, 0.5),
        (lambda x: x[0] + x[1] - 1, 0.5),
        (lambda x: x[0] + x[1] - 0.1, 0.005),
        (lambda x: x[0] - 1, 1),
        (lambda x: -abs(x[0] - 0.5), 1),
    ],
)
def test_both_phases_are_closed_and_have_their_volume(folder, dim, phi, volume):
    cut = Cut(level_set(box(dim), phi))
    assert closed_solid(folder / "a", cut.inside).volume == pytest.approx(volume, abs=2e-6)
    assert closed_solid(folder / "b", cut.outside).volume == pytest.approx(1 - volume, abs=2e-6)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("low", "high"), [(0, 1), (-500, 500), (100, 101), (0, 0.01)])
def test_any_mix_of_zeros_and_tiny_cuts_is_closed(folder, dim, low, high):
    random = np.random.default_rng(COMM.rank)
    levels = [-1, -0.3, -1e-7, -1e-15, 0, 0, 1e-15, 1e-7, 1]
    for _ in range(3):
        cut = Cut(level_set(box(dim, low, high), lambda x: random.choice(levels, x.shape[1])))
        volumes = [closed_solid(folder / "a", phase).volume for phase in (cut.inside, cut.outside)]
        assert sum(volumes) == pytest.approx((high - low) ** dim, rel=1e-5)


def test_a_corner_of_the_cube_has_its_area_and_outward_normals(folder):
    cut = Cut(level_set(box(3), lambda x: x[0] + x[1] + x[2] - 0.9))
    solid = closed_solid(folder / "run 12:30" / "pièce_0.9", cut.inside)
    assert solid.volume == pytest.approx(0.9**3 / 6)
    assert solid.area == pytest.approx(0.9**2 * (3 + np.sqrt(3)) / 2)
    assert [path.name for path in (folder / "run 12:30").iterdir()] == ["pièce_0.9.stl"]
    layout = [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("", "<u2")]
    stored = np.fromfile(folder / "run 12:30" / "pièce_0.9.stl", dtype=layout, offset=84)
    assert np.all(np.sum(stored["normal"] * (stored["corners"][:, 0] - 0.1), axis=1) > 0.09)


def test_a_2d_design_is_extruded_and_follows_phi(folder):
    phi = level_set(box(2), lambda x: -1)
    solid = Cut(phi).inside
    for width in (1, 0.3):
        found = trimesh.load_mesh(write_stl(folder / f"{width}.stl", solid, thickness=0.25))
        assert found.bounds == pytest.approx(np.array([[0, 0, 0], [width, 1, 0.25]]))
        phi.interpolate(lambda x: x[0] - 0.3)


def test_refusals_name_the_remedy(folder):
    flat, cube = (Cut(level_set(box(dim), lambda x: -1)) for dim in (2, 3))
    far = Cut(level_set(box(3, 1e7, 1e7 + 1), lambda x: x[0] - 1e7 - 0.3))
    on_root(COMM, "Saving", (folder / "file").touch)
    for path, phase, thickness, message in [
        ("a", flat.inside, None, "positive thickness"),
        ("a", flat.inside, -1, "positive thickness"),
        ("a", cube.inside, 1, "Leave out thickness"),
        ("a", cube.outside, None, "empty"),
        ("a", cube, None, r"Cut\(phi\).inside"),
        ("a", far.inside, None, "nearer to the origin"),
        ("file/a", cube.inside, None, "Cannot write"),
    ]:
        with pytest.raises(InputError, match=message):
            write_stl(folder / path, phase, thickness=thickness)

"""The rasteriser, the writers and the nearest-point searches against libraries that do the same.

Times are CPU seconds on one rank, the best of three unless one takes over 3 s. VTK, trimesh and
libigl are tried where they are installed. trimesh's search needs rtree, and VTK's pictures need a
display, EGL or OSMesa.

python benchmarks/libraries.py [picture] [vtu] [stl] [box] [band] [reach]
"""

import argparse
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
from dolfinx import geometry, mesh
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from cutshape.geometry.nearest import distances
from cutshape.geometry.reach import Reach
from cutshape.io import vtu
from cutshape.io.patches import normals
from cutshape.io.raster import rasterise
from cutshape.io.stl_file import read_corners
from cutshape.io.triangle_tree import TriangleTree

RANDOM = np.random.default_rng(0)
if HAS_VTK := find_spec("pyvista"):
    import pyvista
    import vtk


def compare(job, *ways, note=lambda ours, theirs: ""):
    """Print a line for each way that is available. The first is cutshape's."""
    first = None
    for way in filter(None, ways):
        seconds = np.inf
        for _ in range(3):
            start = time.process_time()
            result = way()
            seconds = min(seconds, time.process_time() - start)
            if seconds > 3:
                break
        first = first or (seconds, result)
        name, ratio = way.__name__.removeprefix("by_"), seconds / first[0]
        print(f"| {job} | {name} | {seconds:.3f} | {ratio:.2f} | {note(first[1], result)} |")


def torus(around, across):
    """The points and outward triangles of a tilted ring."""
    i, j = np.divmod(np.arange(around * across), across)
    u, v = 2 * np.pi * i / around, 2 * np.pi * j / across
    radius = 1 + 0.4 * np.cos(v)
    points = np.column_stack([radius * np.cos(u), radius * np.sin(u), 0.4 * np.sin(v)])
    quads = ((i[:, None] + [0, 1, 1, 0]) % around) * across + (j[:, None] + [0, 0, 1, 1]) % across
    tilted = Rotation.from_rotvec([0.9, 0.2, 0.1]).apply(points)
    return tilted, quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def picture(folder):
    points, triangles = torus(400, 125)
    (rows, columns), shade = (1400, 1800), (points[:, 0] + 1.5) / 3
    points = 580 * points + [columns / 2, rows / 2, 0]

    def by_cutshape():
        rasterise(MPI.COMM_SELF, (rows, columns), points[triangles], shade[triangles, None])

    def painted(draw):
        figure = Figure((columns / 100, rows / 100), dpi=100)
        axes = figure.add_axes((0, 0, 1, 1), xlim=(0, columns), ylim=(0, rows))
        axes.set_axis_off()
        front = triangles[normals(points[triangles])[:, 2] > 0]
        draw(axes, front[np.argsort(points[front, 2].sum(axis=1))])
        FigureCanvasAgg(figure).draw()

    def by_agg_gouraud():
        painted(lambda axes, some: axes.tripcolor(*points.T[:2], some, shade, shading="gouraud"))

    def by_agg_flat():
        def draw(axes, some):
            flat = PolyCollection(points[some, :2], array=shade[some[:, 0]], antialiased=False)
            axes.add_collection(flat, autolim=False)

        painted(draw)

    def by_vtk():
        plotter = pyvista.Plotter(off_screen=True, window_size=(columns, rows))
        plotter.disable_anti_aliasing()
        surface = pyvista.PolyData.from_regular_faces(points, triangles)
        plotter.add_mesh(surface, scalars=shade, lighting=False, show_scalar_bar=False)
        plotter.view_xy()
        plotter.screenshot()
        plotter.get_image_depth()
        plotter.close()

    job = "Draw 100,000 triangles"
    compare(job, by_cutshape, by_agg_gouraud, by_agg_flat, HAS_VTK and by_vtk)


def write_vtu(folder):
    cube = mesh.create_unit_cube(MPI.COMM_SELF, 32, 32, 32)
    cells, path = cube.geometry.dofmaps[0], folder / "part.vtu"
    points = cube.geometry.x
    at_points, on_cells = {"u": np.sin(points @ RANDOM.random((3, 3)))}, RANDOM.random(len(cells))

    def by_cutshape():
        fields = {"PointData": at_points, "CellData": {"stress": on_cells}}
        return path.write_bytes(vtu.piece(cells, {"Points": {"Points": points}, **fields}))

    def by_meshio(compression="zlib"):
        whole = meshio.Mesh(points, [("tetra", cells)], at_points, {"stress": [on_cells]})
        whole.write(path, compression=compression)
        return path.stat().st_size

    def by_meshio_uncompressed():
        return by_meshio(None)

    def by_vtk():
        grid = pyvista.UnstructuredGrid({pyvista.CellType.TETRA: cells}, points)
        grid.point_data.update(at_points)
        grid.cell_data["stress"] = on_cells
        writer = vtk.vtkXMLUnstructuredGridWriter(file_name=str(path), compression_level=1)
        writer.SetInputData(grid)
        writer.Write()
        return path.stat().st_size

    ways = by_cutshape, by_meshio, by_meshio_uncompressed, HAS_VTK and by_vtk
    compare("Write 196,608 tetrahedra", *ways, note=lambda _, size: f"{size / 1e6:.1f} MB")


def stl(folder):
    points, triangles = torus(400, 125)
    corners, path = points[triangles], folder / "part.stl"
    soup = corners.reshape(-1, 3), np.arange(triangles.size).reshape(-1, 3)

    def by_cutshape():
        """As `write_stl` does once it has the triangles, without its check of the disk."""
        records = np.zeros(len(corners), "3<f4, (3,3)<f4, <u2")
        records["f0"], records["f1"] = normals(corners), corners
        with path.open("wb") as file:
            file.writelines([bytes(80), len(records).to_bytes(4, "little"), records])

    def by_meshio():
        meshio.Mesh(soup[0], [("triangle", soup[1])]).write(path, binary=True)

    def by_vtk():
        pyvista.PolyData.from_regular_faces(*soup).save(path)

    compare("Write 100,000 triangles", by_cutshape, by_meshio, HAS_VTK and by_vtk)

    def by_cutshape():
        read_corners(path)

    def by_meshio():
        meshio.read(path)

    compare("Read 100,000 triangles", by_cutshape, by_meshio)


def closest(points, cells, asked):
    """The distances to triangles or tetrahedra, by DOLFINx."""
    dim = cells.shape[1] - 1
    element = basix.ufl.element(
        "Lagrange", "triangle" if dim == 2 else "tetrahedron", 1, shape=(3,)
    )
    msh = mesh.create_mesh(MPI.COMM_SELF, cells.astype(np.int64), element, points)
    middles = geometry.create_midpoint_tree(msh, dim, np.arange(len(cells), dtype=np.int32))
    found = geometry.compute_closest_entity(geometry.bb_tree(msh, dim), middles, msh, asked)
    return np.sqrt(geometry.squared_distance(msh, dim, found, asked))


def difference(ours, theirs):
    return f"differs by {np.abs(np.abs(ours) - np.abs(theirs)).max():.0e}"


def search(job, points, triangles, asked, *, width=None, slow=False):
    """Signed distances, or plain ones within a band. Each time includes building the tree."""
    asked = asked[KDTree(asked).indices]

    def by_cutshape():
        if width:
            return distances(asked, np.full(len(asked), width), points, triangles)
        return TriangleTree(points[triangles]).signed(asked)[0]

    def by_vtk():
        surface = pyvista.PolyData.from_regular_faces(points, triangles)
        return pyvista.PolyData(asked).compute_implicit_distance(surface)["implicit_distance"]

    def by_libigl():
        import igl

        if width:
            return np.sqrt(igl.point_mesh_squared_distance(asked, points, triangles)[0])
        kind = igl.SIGNED_DISTANCE_TYPE_PSEUDONORMAL
        return igl.signed_distance(asked, points, triangles, sign_type=kind)[0]

    def by_dolfinx_unsigned():
        return closest(points, triangles, asked)

    def by_trimesh_unsigned():
        import trimesh

        near = trimesh.Trimesh(points, triangles, process=False).nearest
        return np.concatenate([near.on_surface(some)[1] for some in np.array_split(asked, 100)])

    ways = [by_cutshape, HAS_VTK and by_vtk, find_spec("igl") and by_libigl]
    if slow:
        has_trimesh = find_spec("trimesh") and find_spec("rtree")
        ways += [by_dolfinx_unsigned, has_trimesh and by_trimesh_unsigned]
    compare(job, *ways, note=difference)


def scattered(points, count):
    return RANDOM.uniform(points.min(axis=0), points.max(axis=0), (count, 3))


def box(folder):
    """As `from_stl` asks. A CAD program's triangles are long and thin."""
    points, triangles = torus(400, 125)
    search("5,000 points in a box", points, triangles, scattered(points, 5000), slow=True)
    search("50,000 points in a box", points, triangles, scattered(points, 50_000))
    for around, across in (24, 400), (8, 1250):
        points, triangles = torus(around, across)
        job = f"50,000 points, {len(triangles):,} slivers"
        search(job, points, triangles, scattered(points, 50_000))


def band(folder):
    """As `Redistance` asks, within three edges of the surface."""
    (points, triangles), width = torus(400, 125), 0.06
    asked = np.tile(points, (2, 1)) + RANDOM.uniform(-width, width, (100_000, 3)) / np.sqrt(3)
    search("5,000 points in a band", points, triangles, asked[::20], width=width, slow=True)
    search("100,000 points in a band", points, triangles, asked, width=width)


def reach(folder):
    """As a region asks, of cells whose faces lie along the axes and of tilted ones."""
    cube = mesh.create_unit_cube(MPI.COMM_SELF, 26, 26, 26)
    cells, near = cube.geometry.dofmaps[0], RANDOM.uniform(-0.5, 1.5, (5000, 3))

    def turned(job, angles):
        points, asked = map(Rotation.from_rotvec(angles).apply, (cube.geometry.x.copy(), near))

        def by_cutshape():
            return Reach(points[cells])(asked.T)

        def by_dolfinx():
            return closest(points, cells, np.ascontiguousarray(asked))

        compare(job, by_cutshape, by_dolfinx, note=difference)

    turned("5,000 points, upright cube", [0, 0, 0])
    turned("5,000 points, tilted cube", [0.9, 0.2, 0.1])


JOBS = {"picture": picture, "vtu": write_vtu, "stl": stl, "box": box, "band": band, "reach": reach}
parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("jobs", nargs="*", default=list(JOBS), help=", ".join(JOBS))
args = parser.parse_args()

print("| Job | By | Seconds | Ratio | Note |")
print("|---|---|---|---|---|")
with tempfile.TemporaryDirectory() as scratch:
    for name in args.jobs:
        JOBS[name](Path(scratch))

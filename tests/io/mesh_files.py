"""Small meshes with known measures, and writers of the formats, from their specifications."""

from itertools import combinations, permutations, product
from math import factorial
from typing import NamedTuple

from mpi4py import MPI

import h5py
import numpy as np
from dolfinx import mesh

from cutshape.parallel import on_root

COMM = MPI.COMM_WORLD


class Sample(NamedTuple):
    points: np.ndarray
    blocks: list
    """A tag and rows of nodes for each. The tag 0 is none."""


def block(sizes, origin=0.0, spacing=1.0):
    """Kuhn's simplices in a block of unit cubes. Group 7 has them all, and 2 their side x = 0."""
    dim, shape = len(sizes), np.add(sizes, 1)
    points = np.array(list(product(*map(range, shape))))
    paths = [
        np.vstack([np.zeros(dim, int), *np.cumsum(p, 0)])
        for p in permutations(np.eye(dim, dtype=int))
    ]
    corners = np.array([cube + path for cube in product(*map(range, sizes)) for path in paths])
    cells = np.ravel_multi_index(np.moveaxis(corners, 2, 0), shape)
    facets = cells[:, list(combinations(range(dim + 1), dim))].reshape(-1, dim)
    left = facets[(points[facets, 0] == 0).all(axis=1)]
    return Sample(origin + spacing * points, [(7, cells), (2, left)])


def beside(first, second):
    """Two meshes in one, with no node in common."""
    moved = [(tag, rows + len(first.points)) for tag, rows in second.blocks]
    return Sample(np.vstack([first.points, second.points]), first.blocks + moved)


def saved(path, data):
    """Write on rank 0: text, bytes, or what a function of the path gives."""

    def write():
        content = data(path) if callable(data) else data
        path.write_bytes(content.encode() if isinstance(content, str) else content)

    on_root(COMM, "Saving", write)
    return path


def corners(data, dim, tag=None):
    """The coordinates of the entities that have a tag, or of all cells, from every rank."""
    msh = data.mesh
    owned = msh.topology.index_map(dim).size_local
    found = np.arange(owned) if tag is None else data[1 + msh.topology.dim - dim].find(tag)
    nodes = mesh.entities_to_geometry(msh, dim, found[found < owned].astype(np.int32))
    return np.vstack(msh.comm.allgather(msh.geometry.x[nodes.reshape(-1, dim + 1)]))


def measure(data, dim, tag=None):
    x = corners(data, dim, tag)
    sides = x[:, 1:] - x[:, :1]
    return np.sqrt(np.linalg.det(sides @ sides.swapaxes(1, 2))).sum() / factorial(dim)


def _spatial(points):
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])]).astype(float)


def _lines(rows, between=" "):
    return "".join(between.join(map(repr, row)) + "\n" for row in rows)


def msh(sample, version="2.2", counts=None, names=()):
    """A Gmsh file: as text, or in binary with counts of a type such as "<u4"."""
    points, kinds = _spatial(sample.points).tolist(), {1: 15, 2: 1, 3: 2, 4: 4}
    blocks = [(tag, rows.shape[1] - 1, (rows + 1).tolist()) for tag, rows in sample.blocks]
    old, top, numbers = version == "4", max(b[1] for b in blocks), iter(range(1, 10**6))
    total, types = sum(len(b[2]) for b in blocks), {"i": "i4", "n": (counts or "")[1:], "x": "f8"}

    def record(*fields):
        pairs = list(zip(fields[::2], fields[1::2], strict=True))
        if counts is None:
            return _lines([[value for _, values in pairs for value in values]]).encode()
        return b"".join(np.array(values, counts[0] + types[k]).tobytes() for k, values in pairs)

    if version == "2.2":
        nodes = [
            b"%d\n" % len(points),
            *(record("i", [i], "x", x) for i, x in enumerate(points, 1)),
        ]
        elements = [b"%d\n" % total]
        for tag, dim, rows in blocks:
            elements += [record("i", [kinds[dim + 1], len(rows), 2])] if counts else []
            kind = [] if counts else [kinds[dim + 1], 2]
            elements += [record("i", [next(numbers), *kind, tag, 1, *row]) for row in rows]
        sections = {"Nodes": nodes, "Elements": elements}
    else:
        label, labels = "i" if old else "n", range(1, len(points) + 1)
        entities = [record("n", [sum(b[1] == dim for b in blocks) for dim in range(4)])]
        elements = [record("n", [len(blocks), total, *([] if old else [1, total])])]
        for entity, (tag, dim, rows) in enumerate(sorted(blocks, key=lambda b: b[1]), 1):
            box, groups = [0.0] * (6 if dim or old else 3), [tag] * bool(tag)
            ends = [0] * bool(dim)
            entities += [
                record("i", [entity], "x", box, "n", [len(groups)], "i", groups, "n", ends)
            ]
            where = [entity, dim] if old else [dim, entity]
            elements += [record("i", [*where, kinds[dim + 1]], "n", [len(rows)])]
            elements += [record(label, [next(numbers), *row]) for row in rows]
        nodes = [record("n", [1, len(points), *([] if old else [1, len(points)])])]
        nodes += [record("i", [entity, top, 0] if old else [top, entity, 0], "n", [len(points)])]
        if old:
            nodes += [record("i", [i], "x", x) for i, x in zip(labels, points, strict=True)]
        else:
            nodes += [record("n", [i]) for i in labels] + [record("x", x) for x in points]
        sections = {"Entities": entities, "Nodes": nodes, "Elements": elements}
    end, width = b"\n" * bool(counts), counts[2] if counts and version == "4.1" else 8
    data = f"$MeshFormat\n{version} {int(bool(counts))} {width}\n".encode()
    data += (record("i", [1]) if counts else b"") + end + b"$EndMeshFormat\n"
    listed = "".join(f'{dim} {tag} "{name}"\n' for name, dim, tag in names)
    data += f"$PhysicalNames\n{len(names)}\n{listed}$EndPhysicalNames\n".encode()
    for title, records in sections.items():
        data += b"$%s\n%s%s$End%s\n" % (title.encode(), b"".join(records), end, title.encode())
    return data


def xdmf(sample, path, storage="XML", layout="", mixed=True):
    """An XDMF file. The layout may name: flat, split, offset, reference and series."""
    shared, dim, offset = [], sample.points.shape[1], int("offset" in layout)

    def item(array):
        array, name = np.asarray(array), f"{path.stem}{len(shared)}"
        array = array.ravel() if "flat" in layout else array
        text = " ".join(map(repr, array.ravel().tolist()))
        if storage == "HDF":
            with h5py.File(path.with_name(f"{name}.h5"), "w") as file:
                file["data"], text = array, f"{name}.h5:/data"
        elif storage == "Binary":
            array.astype(array.dtype.newbyteorder(">")).tofile(
                path.with_name(text := f"{name}.bin")
            )
        kind, shape = "Int" if array.dtype.kind == "i" else "Float", " ".join(map(str, array.shape))
        shared.append(
            f'<DataItem Name="{name}" Dimensions="{shape}" NumberType="{kind}" Precision="8" '
            f'Endian="Big" Format="{storage}">{text}</DataItem>'
        )
        link = f'<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="{name}"]</DataItem>'
        return link if "reference" in layout else shared[-1]

    def grid(kind, rows, tags):
        axes, points = "XYZ"[:dim], sample.points.astype(float)
        split = "split" in layout
        arrays = "".join(map(item, points.T.copy() if split else [points]))
        return (
            f'<Grid><Topology TopologyType="{kind}" NumberOfElements="{len(tags)}" '
            f'BaseOffset="{offset}">{item(rows)}</Topology><Geometry GeometryType='
            f'"{"_".join(axes) if split else axes}">{arrays}</Geometry><Attribute Name="density" '
            f'Center="Cell">{item(np.ones(len(tags)))}</Attribute><Attribute Name="tags" '
            f'Center="Cell">{item(tags)}</Attribute></Grid>'
        )

    elements = [(tag, row) for tag, rows in sample.blocks for row in (rows + offset).tolist()]
    if mixed:
        elements.sort(key=lambda element: element[1])
        codes = {1: [1, 1], 2: [2, 2], 3: [4], 4: [6]}
        rows = [number for _, row in elements for number in codes[len(row)] + row]
        grids = [grid("Mixed", rows, [tag for tag, _ in elements])]
    else:
        grids = []
        for width, kind in (
            (4, "Tetrahedron"),
            (3, "Triangle"),
            (2, "Polyline"),
            (1, "Polyvertex"),
        ):
            if some := [element for element in elements if len(element[1]) == width]:
                grids.append(grid(kind, [row for _, row in some], [tag for tag, _ in some]))
    if "series" in layout:
        grids = [
            f'<Grid GridType="Collection" CollectionType="Temporal">{g}{g}</Grid>' for g in grids
        ]
    return f"<Xdmf><Domain>{''.join(shared * ('reference' in layout) + grids)}</Domain></Xdmf>"


def inp(sample, stride=1):
    """An Abaqus file, with an element set ``G<tag>`` for each group."""
    nodes = [[stride * i, *x] for i, x in enumerate(sample.points.tolist(), 1)]
    half, first = len(nodes) // 2, 1
    text = f"*Node\n{_lines(nodes[half:], ', ')}** a comment\n*NODE\n{_lines(nodes[:half], ',')}"
    for tag, rows in sample.blocks:
        kind = {2: "T3D2", 3: "CPE3", 4: "C3D4H"}[rows.shape[1]]
        table = [[i, *row] for i, row in enumerate((stride * (rows + 1)).tolist(), first)]
        text += f"*Element, type={kind}\n{_lines(table, ', ')}"
        text += f"*Elset, elset=G{tag}, generate\n{first}, {first + len(rows) - 1}\n" * bool(tag)
        first += len(rows)
    return text

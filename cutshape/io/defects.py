"""Cells that overlap, and bodies that touch without being joined."""

from typing import Any

import numpy as np
from dolfinx import fem, geometry, mesh
from numpy.typing import NDArray
from scipy.spatial import KDTree

from cutshape.errors import InputError
from cutshape.geometry.grid import facet_vertices
from cutshape.geometry.level_set import place
from cutshape.io.incidence import mixed
from cutshape.parallel import exchange

_CHUNK = 100_000
_BEYOND = 1e-5
"""How far outside a boundary facet to look for another cell, in heights of its own."""
_FRAGMENT = (
    "In Gmsh, join the bodies with occ.fragment (BooleanFragments in a .geo file) before meshing."
)


def unjoined(where: NDArray[np.float64]) -> str:
    """The warning of bodies that meet at a place."""
    return (
        f"It has bodies that touch or overlap without sharing vertices, near {place(where)}, so "
        f"that no force or heat passes between them there. {_FRAGMENT}"
    )


def check_facets(points: NDArray[np.float64], cells: NDArray[Any]) -> tuple[list[str], Any]:
    """Refuse a facet of three cells, on a whole mesh with no flat cell.

    Returns:
        A warning if two cells lie on the same side of their facet, and a place where two
        vertices of the boundary coincide, or None.
    """
    cells, width = np.sort(cells, axis=1), cells.shape[1]
    hashes = mixed(np.arange(len(points), dtype=np.uint64))[cells]
    keys = (hashes.sum(axis=1, dtype=np.uint64)[:, None] - hashes).ravel()
    order = np.argsort(keys)
    keys = keys[order]
    same = keys[1:] == keys[:-1]

    def vertices(facets: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(
            cells[facets[:, None] // width, facet_vertices(width - 1)[facets % width]]
        )

    def first(marked: NDArray[np.bool_]) -> str:
        return place(points[vertices(order[np.flatnonzero(marked)[:1]])[0]].mean(axis=0))

    if (thrice := same[1:] & same[:-1]).any():
        raise InputError(
            f"Its cells overlap: more than two share the facet at {first(thrice)}. {_FRAGMENT}"
        )
    upright = np.empty(len(cells), dtype=bool)
    for start in range(0, len(cells), _CHUNK):
        corners = points[cells[start : start + _CHUNK]]
        upright[start : start + _CHUNK] = np.linalg.slogdet(corners[:, 1:] - corners[:, :1])[0] > 0
    sides = (upright[:, None] ^ (np.arange(width) % 2 == 1)).ravel()[order]
    notes = []
    if (folded := same & (sides[1:] == sides[:-1])).any():
        notes.append(
            f"Its cells overlap near {first(folded)}, where two lie on the same side of their "
            f"facet, so that some volume counts twice. Mesh it again. {_FRAGMENT}"
        )
    outer = points[np.unique(vertices(order[~(np.append(same, False) | np.append(False, same))]))]
    if len(outer):
        apart = KDTree(outer).query(outer, k=2)[0][:, 1]
        twins = outer[apart <= 1e-12 * np.abs(outer).max(axis=1) + 1e-14 * np.abs(outer).max()]
        if len(twins):
            return notes, twins[0]
    return notes, None


def covered(msh: mesh.Mesh) -> Any:
    """A place where a cell lies just outside the boundary, or None. Collective."""
    dim, comm = msh.topology.dim, msh.comm
    x, cells = msh.geometry.x[:, :dim], msh.geometry.dofmaps[0]
    msh.topology.create_connectivity(dim, dim - 1)
    outer = mesh.exterior_facet_indices(msh.topology)
    packed = fem.compute_integration_domains(fem.IntegralType.exterior_facet, msh.topology, outer)
    cell, facet = np.reshape(packed, (-1, 2)).T
    # The middle of each facet and a point near each corner, off any line of symmetry.
    weights = np.vstack([np.ones(dim), 30 * np.eye(dim)]) + np.sqrt([0.5, 0.7, 1.1][:dim])
    weights /= weights.sum(axis=1, keepdims=True)
    on_facet = weights @ x[cells[cell[:, None], facet_vertices(dim)[facet]]]
    probes = (on_facet + _BEYOND * (on_facet - x[cells[cell, facet]][:, None])).reshape(-1, dim)

    boxes = comm.allgather((x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)))
    wanted = [probes[((low <= probes) & (probes <= high)).all(axis=1)] for low, high in boxes]
    probes = exchange(comm, np.vstack(wanted), np.array([len(some) for some in wanted]))
    tree, found = geometry.bb_tree(msh, dim), []
    for start in range(0, len(probes), _CHUNK):
        some = probes[start : start + _CHUNK]
        near = geometry.compute_collisions_points(tree, np.pad(some, [(0, 0), (0, 3 - dim)]))
        some, corners = np.repeat(some, np.diff(near.offsets), axis=0), x[cells[near.array]]
        sides = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
        local = np.linalg.solve(sides, (some - corners[:, 0])[..., None])[..., 0]
        if found := some[(local.min(axis=1) >= 0) & (local.sum(axis=1) <= 1)][:1].tolist():
            break
    places = [point for each in comm.allgather(found) for point in each]
    return np.array(places[0]) if places else None

"""From the contents of a mesh file to checked, distinct simplices and their tags."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cutshape import limits
from cutshape.errors import InputError
from cutshape.geometry.level_set import check_cells, place
from cutshape.io.contents import Contents, check_nodes, dimension
from cutshape.io.defects import check_facets
from cutshape.io.gmsh_model import UNTAGGED, Block, Group
from cutshape.io.incidence import are_entities

_SAVE_CELLS = (
    "Generate the mesh in the model's own dimension. Gmsh saves only elements in physical groups "
    "if there are any, so also put the whole domain in a group, or set Mesh.SaveAll = 1."
)
_SHOWN = 8
"""How many groups a warning lists."""


class Entities(NamedTuple):
    """The distinct simplices of one dimension, and each of their memberships of a group."""

    vertices: NDArray[np.int64]
    """Shape (simplices, dim + 1)."""
    members: NDArray[np.int64]
    """The simplex of each membership, in order."""
    tags: NDArray[np.int32]
    """The tag of each membership, in order within a simplex."""


class Simplices(NamedTuple):
    """A whole mesh on one rank."""

    points: NDArray[np.float64]
    """Shape (vertices, dim)."""
    entities: list[Entities]
    """By dimension. The last holds every cell; the others hold only what is tagged."""
    groups: dict[str, tuple[int, int]]
    """The dimension and tag of each named group that has an element."""
    notes: list[str]
    """What the user must be warned of."""
    twins: NDArray[np.float64] | None
    """A place where two vertices coincide."""


def to_simplices(contents: Contents) -> Simplices:
    """Refuse what cannot be cut, and drop higher-order and unused nodes."""
    points, notes = contents.points, list(dict.fromkeys(contents.notes))
    by_dim = _by_dimension(contents.blocks)
    dim = max(by_dim, default=0)
    if by_dim and not len(points):
        raise InputError("It has elements and no nodes. If it holds tags, pass it as facets=.")
    if dim < max(contents.dim, 2):
        wanted = "tetrahedra" if contents.dim == 3 else "triangles or tetrahedra"
        raise InputError(f"It has no {wanted}. {_SAVE_CELLS}")
    if points.shape[1] < dim:
        raise InputError("It has tetrahedra, and only two coordinates for each node.")
    limits.check_mesh(len(points), "nodes", "It has")
    for _, rows, _ in contents.blocks:
        check_nodes(rows, len(points))
    entities = [_distinct(by_dim.get(d, []), d, len(points), d == dim) for d in range(dim + 1)]
    limits.check_mesh(sum(len(found.vertices) for found in entities), "elements", "It has")
    groups = [(name.strip(" \t\r\n\0"), d, int(tag)) for name, d, tag in contents.groups]
    groups = [group for group in dict.fromkeys(groups) if group[0]]
    names: dict[tuple[int, int], list[str]] = {}
    for name, d, tag in groups:
        names.setdefault((d, tag), []).append(repr(name))
    labels = {group: f"{' or '.join(each)} (tag {group[1]})" for group, each in names.items()}

    cells, listed = entities[dim].vertices, _present(entities)
    used = np.zeros(len(points), dtype=bool)
    used[cells] = True
    flat, numbers = _flattened(points[used], dim), np.cumsum(used) - 1
    for d in range(dim):
        entities[d] = _in_mesh(entities[d], cells, points[:, :dim], labels, notes)
    entities = [found._replace(vertices=numbers[found.vertices]) for found in entities]
    check_cells(flat, entities[dim].vertices)
    folds, twins = check_facets(flat, entities[dim].vertices)
    if empty := [label for group, label in labels.items() if group not in listed]:
        notes.append(
            f"It names groups that have no elements: {listing(empty)}. In Gmsh, mesh their "
            "entities, and save in format 4.1: format 2.2 loses groups under Mesh.SaveAll."
        )
    if covered := _covered(entities):
        notes.append(
            "Some of its elements are in several groups. Measures and tags.find see each group "
            "whole, but tags.values and write_meshtags hold only the highest tag of an element, "
            f"and so miss some of {listing([labels.get(g, f'tag {g[1]}') for g in covered])}."
        )
    present = _present(entities)
    named = _named([group for group in groups if group[1:] in present], notes)
    return Simplices(flat, entities, named, notes + folds, twins)


def listing(items: Sequence[str]) -> str:
    """The first few of many, for a message."""
    return ", ".join(items[:_SHOWN]) + f" and {len(items) - _SHOWN} more" * (len(items) > _SHOWN)


def _present(entities: list[Entities]) -> set[tuple[int, int]]:
    return {(d, tag) for d, found in enumerate(entities) for tag in np.unique(found.tags).tolist()}


def _covered(entities: list[Entities]) -> list[tuple[int, int]]:
    """The groups of which a simplex also has a higher tag."""
    lower = [np.unique(found.tags[:-1][np.diff(found.members) == 0]) for found in entities]
    return [(d, tag) for d, tags in enumerate(lower) for tag in tags.tolist()]


def _named(groups: list[Group], notes: list[str]) -> dict[str, tuple[int, int]]:
    by_name: dict[str, list[tuple[int, int]]] = {}
    for name, dim, tag in groups:
        by_name.setdefault(name, []).append((dim, tag))
    if twice := [f"{name!r} is {found}" for name, found in by_name.items() if len(found) > 1]:
        notes.append(
            f"It gives the same name to several groups. As (dimension, tag), {listing(twice)}. "
            "physical_groups has the last of each: use the tags of the others, or rename them."
        )
    return {name: found[-1] for name, found in by_name.items()}


def _in_mesh(
    entities: Entities,
    cells: NDArray[np.int64],
    points: NDArray[np.float64],
    labels: dict[tuple[int, int], str],
    notes: list[str],
) -> Entities:
    """Drop the tagged simplices that are not parts of cells, and say so."""
    vertices, members, tags = entities
    if not len(vertices) or (found := are_entities(vertices, cells)).all():
        return entities
    dim, retained = vertices.shape[1] - 1, found[members]
    sizes = dict(zip(*np.unique(tags, return_counts=True), strict=True))
    losses = [
        f"{labels.get((dim, tag), f'tag {tag}')} has lost {count} of {sizes[tag]}"
        for tag, count in zip(*np.unique(tags[~retained], return_counts=True), strict=True)
    ]
    notes.append(
        f"Some of its tagged elements are not {('vertices', 'edges', 'faces')[dim]} of its cells, "
        f"such as one at {place(points[vertices[~found][0]].mean(axis=0))}, and were left out: "
        f"{listing(losses)}. In Gmsh, make them part of the domain with occ.fragment or "
        "mesh.embed, and put the whole domain in a group."
    )
    return Entities(vertices[found], (np.cumsum(found) - 1)[members[retained]], tags[retained])


def _by_dimension(blocks: list[Block]) -> dict[int, list[Block]]:
    by_dim: dict[int, list[Block]] = {}
    for name, rows, tags in blocks:
        if len(rows):
            dim = dimension(name)
            if rows.shape[1] <= dim:
                raise InputError(f"It is damaged: its {name} cells have {rows.shape[1]} nodes.")
            by_dim.setdefault(dim, []).append((name, rows[:, : dim + 1], tags))
    return by_dim


def _flattened(points: NDArray[np.float64], dim: int) -> NDArray[np.float64]:
    if not np.isfinite(points).all():
        raise InputError("It has NaN or infinite coordinates. Mesh it again.")
    extent = np.ptp(points, axis=0)
    if extent[dim:].max(initial=0) > 1e-9 * extent.max():
        raise InputError(
            "It has no tetrahedra, and its triangles do not lie in one plane z = constant. "
            f"Draw a 2D domain in the xy-plane. For a 3D one: {_SAVE_CELLS}"
        )
    return np.ascontiguousarray(points[:, :dim], dtype=np.float64)


def _distinct(blocks: list[Block], dim: int, nodes: int, cells: bool) -> Entities:
    """Merge the copies of each simplex, in an order that does not depend on the file's."""
    rows = np.concatenate([np.empty((0, dim + 1), np.int64), *(b[1] for b in blocks)], dtype=int)
    each = [np.broadcast_to(np.ravel(tags), len(found)) for _, found, tags in blocks]
    tags = np.concatenate([np.empty(0, np.int32), *each]).astype(np.int32)
    if not cells:
        rows, tags = rows[tags != UNTAGGED], tags[tags != UNTAGGED]
    ordered = np.sort(rows, axis=1)
    keys = [ordered[:, i] * nodes + ordered[:, min(i + 1, dim)] for i in range(0, dim + 1, 2)]
    order = np.lexsort([tags, *reversed(keys)])
    first = np.any([np.diff(key[order], prepend=-1) != 0 for key in keys], axis=0)
    tags = tags[order]
    fresh = (first | (tags != np.roll(tags, 1))) & (tags != UNTAGGED)
    return Entities(rows[order[first]], (np.cumsum(first) - 1)[fresh], tags[fresh])

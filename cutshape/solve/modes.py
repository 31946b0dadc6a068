"""Finding the constants and rigid motions that a matrix leaves free, piece by piece."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import fem
from numpy.typing import NDArray

from cutshape.geometry.pieces import Pieces
from cutshape.parallel import anywhere, total
from cutshape.quadrature.rules import Array
from cutshape.solve.rows import Block
from cutshape.solve.unknowns import Field, Unknowns
from cutshape.solve.unwrapping import unwrapped

type Blocks = dict[tuple[int, int], Block]
type Mask = NDArray[np.bool_]
type Found = tuple[NDArray[np.intp], Array]


def has_modes(field: Field) -> bool:
    """Whether the field's space holds the constants."""
    element = field.space.ufl_element()
    return element.family_name in ("P", "CR", "DPC") and not element.is_quadrature


def rigid_modes(field: Field, places: Callable[[], Array] | None = None) -> tuple[Array, float]:
    """The constants of a field and, if it may be a displacement, its rotations. Collective.

    ``places`` gives the owned nodes other coordinates than their own.

    Returns:
        Shape (owned nodes, block size, modes), with entries up to 1, and the factor by which the
        distance of the mesh from the origin magnifies their rounding.
    """
    (count, size), space = field.owned.shape, field.space
    if not has_modes(field):
        return np.zeros((count, size, 0)), 1.0
    if not space.element.interpolation_ident:
        ones = fem.Function(space)
        ones.interpolate(lambda x: np.ones((space.value_size, x.shape[1])))
        return ones.x.array.reshape(-1, size, 1)[:count] * np.eye(size), 1.0
    modes, dim = np.tile(np.eye(size), (count, 1, 1)), space.mesh.geometry.dim
    if space.value_shape != (dim,) or space.ufl_element().degree == 0:
        return modes, 1.0
    points = field.points if places is None else places()
    ends = [points.min(axis=0, initial=np.inf), -points.max(axis=0, initial=-np.inf)]
    low, high = np.min(space.mesh.comm.allgather(ends), axis=0) * [[1], [-1]]
    length = (high - low).max()
    points, turns = (points - (low + high) / 2) / length, np.zeros((count, dim, 2 * dim - 3))
    for k, (i, j) in enumerate(combinations(range(dim), 2)):
        turns[:, i, k], turns[:, j, k] = -points[:, j], points[:, i]
    return np.concatenate([modes, turns], axis=2), max(1.0, np.abs(low).max() / length)


def conserves(unknowns: Unknowns, blocks: Blocks) -> bool:
    """Whether constants are more nearly null modes of the transpose than of the matrix. Collective.

    So they are for a drift, or a nonlinear conductivity, in the form of a conservation law.
    """
    lead = 0.0
    for i, field in enumerate(unknowns.fields):
        if field.space.value_size == 1 and has_modes(field):
            ones = rigid_modes(field)[0]
            right, left = (blocks[i, i].felt(ones, 1, side)[0] != 0 for side in (False, True))
            lead += total(unknowns.comm, right) - total(unknowns.comm, left)
    return lead > 0


def free_modes(unknowns: Unknowns, blocks: Blocks, free: Mask, transpose: bool) -> Found | None:
    """The combinations of `rigid_modes` that a matrix, or its transpose, maps to zero. Collective.

    Returns:
        For each entry of a stacked array, the number of its piece, which is the same on all
        ranks, or -1 if its piece is held. Then the combinations, shape (entries, modes). Each
        column serves every piece, and may be zero on some.
    """
    fields, labels, basis = unknowns.fields, np.full(len(free), -1), np.zeros((len(free), 0))
    everything = set(range(len(fields)))
    # A field such as a temperature may join pockets whose pressures stay apart. So a scalar field
    # is first tried with only those that it is coupled to, if that is both ways.
    searches = []
    for j in (j for j in everything if fields[j].space.value_size == 1):
        group = {i for i, column in blocks if column == j}
        if group != everything and group == {column for i, column in blocks if i == j}:
            searches.append(({j}, group))
    for moving, group in [*searches, (everything, everything)]:
        among, varied = np.zeros((2, len(free)), dtype=bool)
        for i in group:
            among[fields[i].owned], varied[fields[i].owned] = True, i in moving
        varied &= free & (labels < 0)
        within = {key: block for key, block in blocks.items() if set(key) <= group}
        if found := _search(unknowns, within, free & among, varied, transpose):
            new = varied & (found[0] >= 0)
            if moving != everything:  # a piece of the other fields alone has no mode
                new &= found[1].any(axis=1)
            known = unknowns.comm.allreduce(int(labels.max(initial=-1)), op=MPI.MAX)
            labels[new] = known + 1 + found[0][new]
            basis = found[1] + basis if basis.shape[1] else found[1]
    return (labels, basis) if basis.shape[1] else None


def _search(
    unknowns: Unknowns, blocks: Blocks, free: Mask, varied: Mask, transpose: bool
) -> Found | None:
    """`free_modes` for some blocks and their free dofs, with modes on the varied dofs alone."""
    comm, fields = unknowns.comm, unknowns.fields

    def modes_of(i: int) -> tuple[Array, float]:
        field, periodic = fields[i], unknowns.periodic
        if periodic is None or (i, i) not in blocks:
            return rigid_modes(field)
        active = free[field.owned].any(axis=1)
        return rigid_modes(field, lambda: unwrapped(periodic, field.points, blocks[i, i], active))

    modes, factors = zip(*map(modes_of, range(len(fields))), strict=True)
    modes = tuple(m * varied[f.owned][:, :, None] for m, f in zip(modes, fields, strict=True))
    ends = np.cumsum([0, *(m.shape[2] for m in modes)])
    if ends[-1] == 0:
        return None
    starts = np.cumsum([0, *(len(field.owned) for field in fields)])
    active = np.concatenate([free[field.owned].any(axis=1) for field in fields])
    pieces, count = graph_pieces(comm, blocks, starts, active)

    # Only the rows near supports feel a mode, so the rest is small work.
    nodes, forces = [], []
    for i, field in enumerate(fields):
        force, size = np.zeros((field.owned.size, ends[-1])), np.zeros(field.owned.size)
        for j in range(len(fields)):
            block = blocks.get((j, i) if transpose else (i, j))
            if block is not None and ends[j + 1] > ends[j]:
                force[:, ends[j] : ends[j + 1]], sizes = block.felt(modes[j], factors[j], transpose)
                size += sizes
        rows = np.flatnonzero(force.any(axis=1) & free[field.owned].ravel())
        nodes.append(starts[i] + rows // field.owned.shape[1])
        forces.append(force[rows] / size[rows, None])
    node, force = np.concatenate(nodes), np.concatenate(forces)
    held = np.zeros(count, dtype=bool)
    held[node] = _plainly_held(pieces.labels[node], force)
    doubtful = np.pad(active, (0, count - len(active))) & ~pieces.reaching(held)
    if not anywhere(comm, doubtful):
        return None

    numbers, number = pieces.numbered(doubtful)
    mixes = _unfelt(comm, numbers[node], force, number)
    labels, basis = np.full(len(free), -1), np.zeros((len(free), ends[-1]))
    for i, field in enumerate(fields):
        own = numbers[starts[i] : starts[i + 1]]
        rows = np.flatnonzero(own >= 0)
        labels[field.owned[rows]] = own[rows, None]
        basis[field.owned[rows]] = modes[i][rows] @ mixes[own[rows], ends[i] : ends[i + 1]]
    return (labels, basis) if anywhere(comm, basis) else None


def graph_pieces(comm: MPI.Comm, blocks: Blocks, starts: Any, active: Mask) -> tuple[Pieces, int]:
    """The pieces of the graph of a matrix, and how many local nodes it has.

    Those are the owned nodes of each field, and then the ghost columns of each block.
    """

    def from_owners(values: NDArray[Any]) -> NDArray[Any]:
        ghosts = [
            block.columns(values[starts[j] : starts[j + 1]])[starts[j + 1] - starts[j] :]
            for (_, j), block in blocks.items()
        ]
        return np.concatenate([values[: starts[-1]], *ghosts])

    active = from_owners(active)
    count, ghost, graphs = len(active), starts[-1], []
    for (i, j), block in blocks.items():
        rows, owned = block.rows, starts[j + 1] - starts[j]
        extra = rows.shape[1] // rows.blocksize[1] - owned
        places = np.append(starts[j] + np.arange(owned), ghost + np.arange(extra)).astype(np.int32)
        offsets = np.pad(rows.indptr, (starts[i], count - starts[i + 1]), mode="edge")
        columns, ghost = places[rows.indices], ghost + extra
        linked = active[columns] & np.repeat(active, np.diff(offsets))
        graphs.append(scipy.sparse.csr_array((linked, columns, offsets), (count, count)))
    graph = sum(graphs[1:], graphs[0])
    graph.eliminate_zeros()
    return Pieces(comm, graph, from_owners), count


def _plainly_held(labels: NDArray[Any], force: Array) -> Mask:
    """For each row, whether the rows of its label are far from leaving any combination free."""
    groups, group = np.unique(labels, return_inverse=True)
    width = force.shape[1]
    gram = np.zeros((len(groups), width, width))
    for i in range(width):
        for j in range(i + 1):
            gram[:, i, j] = np.bincount(group, force[:, i] * force[:, j], len(groups))
    lengths = np.sqrt(np.maximum(np.einsum("gii->gi", gram), 1e-200))
    least = np.linalg.eigvalsh(gram / lengths[:, :, None] / lengths[:, None])[:, 0]
    return np.asarray(least[group] > 1e-10)


def _unfelt(comm: MPI.Comm, labels: NDArray[Any], force: Array, count: int) -> Array:
    """For each piece, a matrix whose columns span the combinations that none of its rows feels."""
    mine = {p: np.linalg.qr(force[labels == p], mode="r") for p in np.unique(labels[labels >= 0])}
    parts, width = comm.allgather(mine), force.shape[1]
    result = np.tile(np.eye(width), (count, 1, 1))
    for piece in set().union(*parts):
        rows = np.concatenate([part[piece] for part in parts if piece in part])
        sizes = np.abs(rows).max(axis=0)
        felt = np.flatnonzero(sizes)
        _, values, mixes = np.linalg.svd(rows[:, felt] / sizes[felt])
        mixes = mixes.T / sizes[felt, None]
        mixes /= np.abs(mixes).max(axis=0)
        mixes[:, : np.count_nonzero(values > 1e-11 * values[0])] = 0
        result[piece][np.ix_(felt, felt)] = mixes
    return result

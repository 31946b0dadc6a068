"""Checkpoints: one file that any number of ranks can write and read.

Format 1 is the line ``cutshape checkpoint``, one line of JSON, a line with a checksum, and then a
table with a row for each vertex, in no particular order. A row is a little-endian uint64 key,
which identifies the vertex whatever the partition, and then a float64 for each name in the
header's ``fields``. The checksum, in 16 hexadecimal digits, is the CRC-32 of the JSON line plus
the sum of the table's 64-bit words.

If the header has ``level_sets``, a field has a column for each: ``phi``, ``phi/1``, and so on.

Format 2 is for a run that has refined its mesh. The header lists the finer meshes in ``finer``, and
the table has rows for the vertices of each mesh, whose number is added to their keys. A mesh that
was refined has its last design in ``phi``, and 1 in ``split`` where edges were halved.
"""

import json
import os
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from cutshape.errors import InputError
from cutshape.geometry.grid import Grid
from cutshape.geometry.level_set import level_set
from cutshape.io.files import PathLike, write_in_parts
from cutshape.io.incidence import mixed
from cutshape.optimise.design import Design
from cutshape.parallel import anywhere, exchange, on_root, together
from cutshape.quadrature.rules import Array
from cutshape.rewrite.nesting import Nesting

type Fields = dict[str, Array]

FORMAT = 2
FILE_NAME = "checkpoint.cutshape"
_MAGIC = b"cutshape checkpoint\n"


def save(path: Path, header: dict[str, Any], meshes: Sequence[tuple[Design, Fields]]) -> None:
    """Replace the file in one step, so that a killed job leaves the last whole one. Collective.

    Args:
        path: The file.
        header: What is the same on every rank.
        meshes: The design on each mesh, from the first, and fields of all its level sets.
    """
    grids = [design.base.plain for design, _ in meshes]
    each = [
        {_column(name, k): v for name in fields for k, v in enumerate(design.parts(fields[name]))}
        for design, fields in meshes
    ]
    names = list(dict.fromkeys(name for columns in each[::-1] for name in columns))
    tables = [np.zeros(grid.num_vertices, _row(len(names))) for grid in grids]
    for number, (table, grid, columns) in enumerate(zip(tables, grids, each, strict=True)):
        table["key"] = _keys(grid) + np.uint64(number)
        for name, values in columns.items():
            table["values"][:, names.index(name)] = values[: len(table)]
    (first, *finer), count = map(_describe, grids), len(meshes[0][0])
    described: dict[str, Any] = {"format": 2 if finer else 1, "mesh": first, "fields": names}
    described |= ({"finer": finer} if finer else {}) | ({"level_sets": count} if count > 1 else {})
    line, table = json.dumps(described | header).encode() + b"\n", np.concatenate(tables)
    comm = grids[0].comm
    checksum = (zlib.crc32(line) + _summed(comm, table)) % 2**64
    write_in_parts(comm, path, _MAGIC + line + b"%016x\n" % checksum, table)


class Saved:
    """A checkpoint that has been read and checked. Every method is collective.

    Attributes:
        header: Its JSON.
        meshes: What it says of the user's mesh, and then of each finer one.
    """

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self._path, self._comm, doing = path, comm, f"Reading the checkpoint '{path}'"
        self.header, offset, checksum = on_root(comm, doing, lambda: _header(path), InputError)
        self.meshes, row = _meshes(self.header), _row(len(self.header["fields"]))
        rows = sum(mesh["vertices"] for mesh in self.meshes)
        start, stop = (rows * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        with together(comm, doing, InputError):
            table = np.fromfile(path, row, stop - start, offset=offset + start * row.itemsize)
        if _summed(comm, table) != checksum:
            raise _damaged(path)
        words = table.view("<u8").reshape(len(table), row.itemsize // 8)
        stored = self._sent(words, table["key"])[0]
        self._stored = stored[np.argsort(stored[:, 0])]

    def columns(self, grid: Grid, number: int) -> Fields:
        """Each column at the vertices of a grid, which must be the mesh of that number."""
        comm, theirs, ours = self._comm, self.meshes[number], _describe(grid)
        foreign = InputError(
            f"The checkpoint '{self._path}' is from another mesh: it has {_words(theirs)}, and "
            f"this mesh has {_words(ours)}. Use the same mesh: the same vertices, joined in the "
            "same way."
        )
        if not _same_size(theirs, ours) or np.shape(theirs["box"]) != grid.box.shape:
            raise foreign
        if np.abs(theirs["box"] - grid.box).max() > 1e-9 * np.ptp(grid.box, axis=0).max():
            raise foreign
        keys, stored = _keys(grid) + np.uint64(number), self._stored
        wanted, order, counts = self._sent(keys, keys)
        if anywhere(comm, ~np.isin(wanted, stored[:, 0])):
            raise foreign
        found = stored[np.searchsorted(stored[:, 0], wanted), 1:].view("<f8")
        values = exchange(comm, found, np.array(comm.alltoall(counts.tolist())))[np.argsort(order)]
        return {name: grid.shared(values[:, i]) for i, name in enumerate(self.header["fields"])}

    def fields(self, design: Design, number: int) -> Fields:
        """Those that `save` was given for the mesh of that number."""
        columns = self.columns(design.base.plain, number)
        if (count := self.header.get("level_sets", 1)) != len(design):
            raise InputError(
                f"The checkpoint '{self._path}' is from a run with another number of level sets: "
                f"{count}, not {len(design)}. To start a new problem from its design, use "
                "cutshape.load_design."
            )
        return {
            name: design.joined([columns[_column(name, k)] for k in range(count)])
            for name in columns
            if "/" not in name
        }

    def _sent(self, rows: NDArray[Any], keys: NDArray[np.uint64]) -> tuple[NDArray[Any], Any, Any]:
        """Stored rows and requests for them meet on the rank that their key names."""
        size = self._comm.size
        ranks = (keys % np.uint64(size)).astype(int)
        order, counts = np.argsort(ranks, kind="stable"), np.bincount(ranks, minlength=size)
        return exchange(self._comm, rows[order], counts), order, counts


def _column(field: str, level_set: int) -> str:
    return f"{field}/{level_set}" if level_set else field


def load_design(path: PathLike, mesh: Mesh) -> Any:
    """The level set that a run saved, to analyse or to start a new problem from. Collective.

    A run with several level sets gives a list of them. If the run has refined its mesh, the level
    set is on the last one, which is ``phi.function_space.mesh``.

    Args:
        path: The run's output folder, or the checkpoint file in it.
        mesh: The mesh of that run, or a finer one of its own, on any number of ranks.

    Example:
        >>> J = cutshape.Functional((x[0] - 0.3) * solid.dx)
        >>> result = cutshape.Optimiser(J, phi, output="strip", verbose=False).run()
        >>> saved = cutshape.load_design("strip", msh)
        >>> round(integral(1 * cutshape.Cut(saved).inside.dx), 2)
        0.3
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load_design takes a path and then a mesh, not {type(path).__name__}.")
    phi = level_set(mesh, lambda x: 0.0)
    file = Path(path).expanduser()
    file = mesh.comm.bcast(file / FILE_NAME if file.is_dir() else file)
    saved, space = Saved(file, mesh.comm), phi.function_space
    sizes = [_same_size(theirs, _describe(Grid.of(space))) for theirs in saved.meshes]
    columns = saved.columns(Grid.of(space), first := int(np.argmax(sizes)))
    for number in range(first + 1, len(saved.meshes)):
        space = Nesting(Grid.of(space), columns["split"] > 0).space
        columns = saved.columns(Grid.of(space), number)
    level_sets = [fem.Function(space, name="phi") for _ in range(saved.header.get("level_sets", 1))]
    for k, function in enumerate(level_sets):
        function.x.array[:] = columns[_column("phi", k)]
    return level_sets if len(level_sets) > 1 else level_sets[0]


def _header(path: Path) -> tuple[dict[str, Any], int, int]:
    """The header, where the table starts, and what its words must add up to."""
    if not path.is_file():
        raise InputError(f"There is no checkpoint '{path}'. A run with output=... writes one.")
    with path.open("rb") as file:
        if file.read(len(_MAGIC)) != _MAGIC:
            raise InputError(f"'{path}' is not a cutshape checkpoint.")
        try:
            header = json.loads(line := file.readline())
            if header["format"] > FORMAT:
                raise InputError(
                    f"The checkpoint '{path}' has format {header['format']}, which is newer than "
                    f"format {FORMAT} of this cutshape. Upgrade cutshape to open it."
                )
            rows = sum(mesh["vertices"] for mesh in _meshes(header))
            size = rows * _row(len(header["fields"])).itemsize
            checksum = (int(file.readline(17), 16) - zlib.crc32(line)) % 2**64
        except InputError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            raise _damaged(path) from error
        if os.fstat(file.fileno()).st_size != file.tell() + size:
            raise _damaged(path)
        return header, file.tell(), checksum


def _damaged(path: Path) -> InputError:
    return InputError(f"The checkpoint '{path}' is truncated or damaged. Restore it from a copy.")


def _row(fields: int) -> np.dtype[Any]:
    return np.dtype([("key", "<u8"), ("values", "<f8", (fields,))])


def _meshes(header: dict[str, Any]) -> list[dict[str, Any]]:
    return [header["mesh"], *header.get("finer", ())]


def _same_size(theirs: dict[str, Any], ours: dict[str, Any]) -> bool:
    return all(theirs[key] == ours[key] for key in ("vertices", "cells"))


def _summed(comm: MPI.Comm, table: NDArray[Any]) -> int:
    return int(sum(comm.allgather(int(table.view("<u8").sum(dtype=np.uint64)))) % 2**64)


def _describe(grid: Grid) -> dict[str, Any]:
    cells = grid.mesh.topology.index_map(grid.dim).size_global
    return {"vertices": grid.index_map.size_global, "cells": cells, "box": grid.box.tolist()}


def _words(mesh: dict[str, Any]) -> str:
    low, high = np.round(mesh["box"], 6).tolist()
    return f"{mesh['vertices']} vertices and {mesh['cells']} cells from {low} to {high}"


def _keys(grid: Grid) -> NDArray[np.uint64]:
    """A hash of where each owned vertex lies, and of where the cells around it lie."""

    def make() -> NDArray[np.uint64]:
        scaled = (grid.points - grid.box[0]) / np.ptp(grid.box, axis=0).max()
        keys = np.zeros(len(scaled), dtype=np.uint64)
        # The offset keeps round coordinates away from the places where rounding errors matter.
        for axis in np.floor(scaled * 2**24 + 0.3819660113).astype(np.uint64).T:
            keys = mixed(keys + axis)
        cells = grid.cells[: grid.num_cells]
        of_cells = mixed(keys[cells].sum(axis=1, dtype=np.uint64)) >> np.uint64(34)
        around = grid.summed(cells, of_cells.astype(float)[:, None])
        return mixed(keys + around.astype(np.uint64))[: grid.num_vertices]

    return grid.cache.once("checkpoint keys", make)

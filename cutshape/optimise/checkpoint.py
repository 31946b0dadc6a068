"""Checkpoints: one file that any number of ranks can write and read.

Format 1 is the line ``cutshape checkpoint``, one line of JSON, a line with a checksum, and then a
table with a row for each vertex, in no particular order. A row is a little-endian uint64 key,
which identifies the vertex whatever the partition, and then a float64 for each name in the
header's ``fields``. The checksum, in 16 hexadecimal digits, is the CRC-32 of the JSON line plus
the sum of the table's 64-bit words.

If the header has ``level_sets``, a field has a column for each: ``phi``, ``phi/1``, and so on.
"""

import json
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from cutshape.errors import InputError
from cutshape.geometry.grid import Grid
from cutshape.geometry.level_set import level_set
from cutshape.io.files import PathLike, write_in_parts
from cutshape.io.incidence import mixed
from cutshape.levelset.part import once
from cutshape.optimise.design import Design
from cutshape.parallel import anywhere, exchange, on_root, together
from cutshape.quadrature.rules import Array

FORMAT = 1
FILE_NAME = "checkpoint.cutshape"
_MAGIC = b"cutshape checkpoint\n"


def save(path: Path, grid: Grid, header: dict[str, Any], fields: dict[str, Array]) -> None:
    """Replace the file in one step, so that a killed job leaves the last whole one. Collective."""
    table = np.empty(grid.num_vertices, _row(len(fields)))
    table["key"] = _keys(grid)
    table["values"] = np.column_stack([values[: len(table)] for values in fields.values()])
    described = {"format": FORMAT, "mesh": _describe(grid), "fields": list(fields)}
    line = json.dumps(described | header).encode() + b"\n"
    checksum = (zlib.crc32(line) + _summed(grid, table)) % 2**64
    write_in_parts(grid.comm, path, _MAGIC + line + b"%016x\n" % checksum, table)


def load(path: Path, grid: Grid) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the fields of a checkpoint of this mesh. Collective."""
    comm, doing = grid.comm, f"Reading the checkpoint '{path}'"
    header, offset, checksum = on_root(comm, doing, lambda: _header(path), InputError)
    theirs, ours = header["mesh"], _describe(grid)
    row = _row(len(header["fields"]))
    start, stop = (theirs["vertices"] * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    with together(comm, doing, InputError):
        table = np.fromfile(path, row, stop - start, offset=offset + start * row.itemsize)
    if _summed(grid, table) != checksum:
        raise _damaged(path)

    foreign = InputError(
        f"The checkpoint '{path}' is from another mesh: it has {_words(theirs)}, and this mesh "
        f"has {_words(ours)}. Use the same mesh: the same vertices, joined in the same way."
    )
    same_size = all(theirs[key] == ours[key] for key in ("vertices", "cells"))
    extent = np.ptp(grid.box, axis=0).max()
    if not same_size or np.shape(theirs["box"]) != grid.box.shape:
        raise foreign
    if np.abs(theirs["box"] - grid.box).max() > 1e-9 * extent:
        raise foreign

    # Stored rows and requests for them meet on the rank that their key names.
    def sent(rows: NDArray[Any], keys: NDArray[np.uint64]) -> tuple[NDArray[Any], Any, Any]:
        ranks = (keys % np.uint64(comm.size)).astype(int)
        order, counts = np.argsort(ranks, kind="stable"), np.bincount(ranks, minlength=comm.size)
        return exchange(comm, rows[order], counts), order, counts

    stored = sent(table.view("<u8").reshape(len(table), row.itemsize // 8), table["key"])[0]
    stored = stored[np.argsort(stored[:, 0])]
    wanted, order, counts = sent(_keys(grid), _keys(grid))
    if anywhere(comm, ~np.isin(wanted, stored[:, 0])):
        raise foreign
    found = stored[np.searchsorted(stored[:, 0], wanted), 1:].view("<f8")
    values = exchange(comm, found, np.array(comm.alltoall(counts.tolist())))[np.argsort(order)]
    return header, {name: grid.shared(values[:, i]) for i, name in enumerate(header["fields"])}


def save_design(
    path: Path, design: Design, header: dict[str, Any], fields: dict[str, Array]
) -> None:
    """`save`, for fields of all the level sets of a design."""
    columns = {
        _column(name, k): part
        for name, values in fields.items()
        for k, part in enumerate(design.parts(values))
    }
    count = {"level_sets": len(design)} if len(design) > 1 else {}
    save(path, design.base, header | count, columns)


def load_for(path: Path, design: Design) -> tuple[dict[str, Any], dict[str, Array]]:
    """The inverse of `save_design`."""
    header, columns = load(path, design.base)
    if (count := header.get("level_sets", 1)) != len(design):
        raise InputError(
            f"The checkpoint '{path}' is from a run with another number of level sets: {count}, "
            f"not {len(design)}. To start a new problem from its design, use cutshape.load_design."
        )
    return header, {
        name: design.joined([columns[_column(name, k)] for k in range(count)])
        for name in columns
        if "/" not in name
    }


def _column(field: str, level_set: int) -> str:
    return f"{field}/{level_set}" if level_set else field


def load_design(path: PathLike, mesh: Mesh) -> Any:
    """The level set that a run saved, to analyse or to start a new problem from. Collective.

    A run with several level sets gives a list of them.

    Args:
        path: The run's output folder, or the checkpoint file in it.
        mesh: The mesh of that run, on any number of ranks.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load_design takes a path and then a mesh, not {type(path).__name__}.")
    phi = level_set(mesh, lambda x: 0.0)
    file = Path(path).expanduser()
    file = mesh.comm.bcast(file / FILE_NAME if file.is_dir() else file)
    header, columns = load(file, Grid.of(phi.function_space))
    level_sets = [phi, *(level_set(mesh) for _ in range(1, header.get("level_sets", 1)))]
    for k, function in enumerate(level_sets):
        function.x.array[:] = columns[_column("phi", k)]
    return level_sets if len(level_sets) > 1 else phi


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
            size = header["mesh"]["vertices"] * _row(len(header["fields"])).itemsize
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


def _summed(grid: Grid, table: NDArray[Any]) -> int:
    return int(sum(grid.comm.allgather(int(table.view("<u8").sum(dtype=np.uint64)))) % 2**64)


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

    return once(grid, "checkpoint keys", make)

"""A phase and its fields as files for ParaView."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from cutshape.errors import InputError
from cutshape.facade import core
from cutshape.geometry.cut import Phase
from cutshape.io import vtu
from cutshape.io.files import PathLike, with_suffix, write_whole
from cutshape.io.fragments import Fragments
from cutshape.io.names import printable, unused
from cutshape.io.patches import Patch, cleanly_cut, current_state, listed_phases
from cutshape.io.sampling import sample
from cutshape.parallel import on_root, together

type Part = tuple[NDArray[Any], vtu.Sections]


def write_vtk(path: PathLike, phase: Phase | Sequence[Phase], functions: Any = ()) -> Path:
    """Write a phase, cut cleanly into sub-cells, with fields on it. Collective.

    A field that is constant on each background cell becomes cell data. Any other is given at
    the corners of the sub-cells, and keeps its jumps.

    Args:
        path: Where to write. The suffix is ``.vtu`` on one rank. On several it is ``.pvtu``,
            and each rank that has a part of the phase writes a ``.vtu`` piece beside it.
        phase: ``cut.inside``, ``cut.outside`` or ``phase_a & phase_b``. The cells of a list
            of phases have their place in it as the field ``phase``.
        functions: A function, a list of them, or a dictionary from names to functions or UFL
            expressions.

    Returns:
        The file to open.

    Example:
        >>> path = cutshape.write_vtk("plate", solid, {"moment": x[0] ** 2})
        >>> path.stem, path.is_file()
        ('plate', True)
    """
    comm, part = contents(phase, functions)
    return _write(_target(path, comm), comm, *part)


def contents(phase: Phase | Sequence[Phase], functions: Any) -> tuple[MPI.Comm, Part]:
    """The ranks, and this one's part of what `write_vtk` writes. Collective."""
    phases, fields = listed_phases(phase), _named(functions)
    parts = [_body(each, fields) for each in phases]
    return core(phases[0]).source.mesh.comm, _together(parts, unused("phase", fields))


def _body(phase: Phase, fields: dict[str, Any]) -> Part:
    """One phase with its fields."""
    state = current_state(phase)
    grid = state.grid
    patch = cleanly_cut(state, core(phase).inside, seen=False)
    at_corners, on_cells = {}, {}
    for name, field in fields.items():
        values = _padded(sample(field, grid.mesh, patch, f"the field {name!r}"), grid.dim)
        if values.shape[1] == 1:
            on_cells[name] = values[:, 0]
        else:
            at_corners[name] = values.reshape(math.prod(patch.shape), *values.shape[2:])
    first, cells = patch.merged()
    if not all(_continuous(values, first[cells.ravel()]) for values in at_corners.values()):
        first, cells = patch.merged(by_cell=True)
    sections = {
        "Points": {"Points": _points(patch, first, grid.points)},
        "PointData": {name: values[first] for name, values in at_corners.items()},
        "CellData": on_cells,
    }
    return cells, sections


def joined(parts: list[Part]) -> Part:
    """Several meshes with the same fields as one."""
    cells, each = zip(*parts, strict=True)
    starts = np.cumsum([0, *(len(sections["Points"]["Points"]) for sections in each[:-1])])
    sections = {
        kind: {name: np.concatenate([own[kind][name] for own in each]) for name in arrays}
        for kind, arrays in each[0].items()
    }
    return np.concatenate([own + at for own, at in zip(cells, starts, strict=True)]), sections


def _together(parts: list[Part], label: str) -> Part:
    """Several phases as one mesh, whose cells are labelled with their number."""
    if len(parts) == 1:
        return parts[0]
    cells, sections = joined(parts)
    numbers = np.repeat(np.arange(len(parts), dtype=float), [len(own) for own, _ in parts])
    sections.setdefault("CellData", {})[label] = numbers
    return cells, sections


def write_surface(path: PathLike, phase: Phase | Sequence[Phase]) -> Path:
    """Write a small frame: the closed surface of a 3D phase, or a 2D phase itself. Collective.

    Paths are as in `write_vtk`. Coordinates have single precision.
    """
    phases, parts = listed_phases(phase), list[Part]()
    comm = core(phases[0]).source.mesh.comm
    target = _target(path, comm)
    for each in phases:
        state = current_state(each)
        patch = cleanly_cut(state, core(each).inside, seen=True)
        first, cells = patch.merged()
        points = _points(patch, first, state.grid.points).astype(np.float32)
        parts.append((cells, {"Points": {"Points": points}}))
    return _write(target, comm, *_together(parts, "phase"))


def write_series(path: PathLike, frames: Iterable[tuple[float, PathLike]], comm: MPI.Comm) -> Path:
    """Write, in one step, a ``.pvd`` file that plays frames in ParaView. Collective.

    Args:
        path: Where to write.
        frames: A time and a file for each. The series names them relative to its own folder.
        comm: The ranks that call this.

    Returns:
        The file to open.
    """
    target = with_suffix(path, ".pvd")

    def write() -> None:
        folder = target.parent.resolve()
        named = [(time, os.path.relpath(Path(file).resolve(), folder)) for time, file in frames]
        write_whole(target, vtu.collection(named))

    on_root(comm, f"Writing '{target}'", write, InputError)
    return target


def is_whole(path: Path) -> bool:
    """Whether a ``.vtu`` file is there, or a ``.pvtu`` file and all its pieces. On this rank."""
    if path.suffix != ".pvtu":
        return path.is_file()
    try:
        pieces = ElementTree.parse(path).iter("Piece")
    except (OSError, ElementTree.ParseError):
        return False
    return all((path.parent / piece.get("Source", "")).is_file() for piece in pieces)


def _target(path: PathLike, comm: MPI.Comm) -> Path:
    return with_suffix(path, ".vtu" if comm.size == 1 else ".pvtu", ".vtu", ".pvtu", ".vtk")


def _named(functions: Any) -> dict[str, Any]:
    if isinstance(functions, Mapping):
        pairs = list(functions.items())
    else:
        several = isinstance(functions, Iterable) and not hasattr(functions, "ufl_shape")
        pairs = [(getattr(f, "name", "f"), f) for f in (functions if several else [functions])]
    named: dict[str, Any] = {}
    for name, field in pairs:
        named[unused(printable(str(name)) or "f", named)] = field
    return named


def _padded(values: NDArray[np.float64], dim: int) -> NDArray[np.float64]:
    """Flatten the value shape. ParaView knows vectors and tensors only in three dimensions."""
    shape = values.shape[2:]
    if dim == 2 and shape in ((2,), (2, 2)):
        values = np.pad(values, [(0, 0), (0, 0), *[(0, 1)] * len(shape)])
    return values.reshape(*values.shape[:2], math.prod(values.shape[2:])) if shape else values


def _continuous(values: NDArray[np.float64], twins: NDArray[np.intp]) -> bool:
    columns = np.atleast_2d(values.T)  # one at a time, since a field is the largest array here
    tolerance = 1e-12 * np.max([np.abs(column).max(initial=0) for column in columns])
    return all(np.all(np.abs(column - column[twins]) <= tolerance) for column in columns)


def _points(
    patch: Patch | Fragments, first: NDArray[np.intp], points: NDArray[Any]
) -> NDArray[np.float64]:
    chosen: Patch | Fragments
    if isinstance(patch, Fragments):
        chosen = patch._replace(nodes=patch.nodes.flat[first])
    else:
        ends, fractions = patch.ends.reshape(-1, 2)[first], patch.fractions.flat[first]
        chosen = patch._replace(ends=ends, fractions=fractions)
    return np.pad(chosen.at(points), [(0, 0), (0, 3 - points.shape[1])])


def _write(target: Path, comm: MPI.Comm, cells: NDArray[Any], sections: vtu.Sections) -> Path:
    doing = f"Writing '{target}'"
    if comm.size == 1:
        on_root(comm, doing, lambda: write_whole(target, vtu.piece(cells, sections)), InputError)
        return target
    writers = [rank for rank, count in enumerate(comm.allgather(len(cells))) if count] or [0]
    names = {rank: f"{target.stem}_p{rank}.vtu" for rank in writers}
    with together(comm, doing, InputError):
        if comm.rank in names:
            write_whole(target.with_name(names[comm.rank]), vtu.piece(cells, sections))
    index = vtu.pieces(list(names.values()), sections)
    on_root(comm, doing, lambda: write_whole(target, index), InputError)
    return target

"""Writing a body-fitted mesh of a phase, and reporting on it."""

import math
import warnings
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from cutshape import limits
from cutshape.errors import CutShapeError, InputError
from cutshape.facade import core
from cutshape.geometry.cut import Phase
from cutshape.geometry.grid import Grid
from cutshape.io.files import PathLike, with_suffix, writing
from cutshape.io.fitted import formats
from cutshape.io.fitted.background import Gathered, gather, stratified, thickness
from cutshape.io.fitted.clip import clipped, exact_measures, without_specks
from cutshape.io.fitted.fill import is_sound
from cutshape.io.fitted.groups import Group, named
from cutshape.io.fitted.quality import REGULAR
from cutshape.io.fitted.remesh import remeshed
from cutshape.io.fitted.report import Report, reported
from cutshape.io.patches import current_state
from cutshape.parallel import on_root, together

_SUFFIXES = (".msh", ".inp", ".xdmf")
_FOREIGN = (".stl", ".vtk", ".vtu", ".xmf", ".h5", ".bdf", ".nas", ".med", ".step", ".stp", ".obj")
_SMALL = 500_000
"""The check of a design refines a mesh twice only if that gives no more cells than this."""
_FLATTEST = 2.5
"""The largest size in a thin wall of the part, over its thickness."""
_BYTES_PER_CELL = 300
"""Less than meshing needs."""


def write_mesh(
    path: PathLike, phase: Phase, *, groups: Any = None, size: float | None = None
) -> Path:
    """Write a body-fitted mesh of a phase, of linear triangles or tetrahedra. Collective.

    Rank 0 makes the mesh, and prints its worst cell. Warns if that is poor, if the volume has
    changed by over 1%, and of groups that the phase does not reach.

    Args:
        path: Where to write: a ``.msh``, ``.inp`` or ``.xdmf`` file. ``.msh`` is added to any
            other name.
        phase: ``cut.inside``, ``cut.outside`` or ``phase_a & phase_b``.
        groups: What `read_mesh` returned, or a dictionary from names to regions. An ``.inp``
            file has the cells as the set ``DESIGN``, and a node set for each group. They may be of
            the first mesh of a run that has refined it.
        size: The length of the edges. By default the cells are as fine as those on which an
            optimiser checks its result, and are graded like the mesh of the phase.

    Returns:
        The file.

    Example:
        >>> path = cutshape.write_mesh("plate.xdmf", solid, size=0.1)
        Wrote ...
        >>> integral(1 * ufl.dx(cutshape.read_mesh(path).mesh))
        0.6
    """
    state = current_state(phase)
    comm = state.grid.comm
    with together(comm, "Reading the arguments of write_mesh", InputError):
        target = _target(path)
        if size is not None and (
            isinstance(size, bool) or not isinstance(size, Real) or not 0 < size < math.inf
        ):
            raise InputError(f"size is a positive length, or None, not {size!r}.")
    regions = named(groups, state.grid)
    whole = gather([cut.state for cut, _ in core(phase).sides], regions)
    inside, share = [side for _, side in core(phase).sides], 0.5 ** _halvings(state.grid)

    def work() -> Report:
        return _write(target, whole, inside, [group for group, _ in regions], size, share)

    report = on_root(comm, f"Meshing '{target}'", work)
    if comm.rank == 0:
        print(f"Wrote '{target}': {report.summary}", flush=True)
    for note in report.notes:
        warnings.warn(f"Check the mesh '{target}'. {note}", stacklevel=2)
    return target


def _target(path: PathLike) -> Path:
    target = with_suffix(path, _SUFFIXES[0], others=_SUFFIXES)
    if (suffix := Path(path).suffix.lower()) in _FOREIGN:
        raise InputError(
            f"write_mesh writes .msh, .inp and .xdmf files, not {suffix}. Choose one of those, or "
            "use write_stl or write_vtk."
        )
    if target.suffix.lower() == ".xdmf" and ":" in target.name:
        raise InputError(f"XDMF cannot refer to a file with a colon. Rename '{target.name}'.")
    return target


def _halvings(grid: Grid) -> float:
    """How often the check halved the edges of this mesh, or else how often it would."""
    if "check_refinements" in grid.cache:
        return float(grid.cache["check_refinements"])
    if grid.mesh.topology.index_map(grid.dim).size_global * 4**grid.dim > _SMALL:
        return 1
    return 2 if grid.dim == 2 else 1.5  # in 3D it depends on the length of the run


def _write(
    target: Path, mesh: Gathered, inside: list[bool], groups: list[Group], size: Any, share: float
) -> Report:
    whole, groups = stratified(mesh, groups)
    exact = [exact_measures(whole.points, p.rows, mesh.values, inside) for p in whole.parts]
    if not exact[-1].sum() > 0:
        raise InputError("The phase is empty, so it has no mesh. Check the level set's sign.")
    spacing = whole.sizes
    whole.sizes = share * spacing if size is None else np.full(len(spacing), float(size))
    whole.sizes = np.minimum(whole.sizes, _FLATTEST * thickness(whole))
    whole.reach = np.minimum(whole.sizes, spacing / 2)
    cells = _estimate(exact[-1], whole.sizes[whole.top].mean(axis=1), whole.dim, size)
    with writing(target) as draft:  # fail before the work, not after it
        draft.touch()
        draft.unlink()
        if target.is_dir():
            raise IsADirectoryError("it is a folder")

    rough = clipped(whole, mesh.values, inside)
    if not len(rough.top):
        raise InputError(
            "The phase is nowhere thicker than a small part of a cell, so it has no mesh. Check "
            "the level set, or pass a smaller size."
        )
    rough, specks = without_specks(rough)
    fitted, by_gmsh = remeshed(rough, groups, cells)
    if not is_sound(fitted):
        raise CutShapeError(
            "The design could not be meshed: its cells do not fit together, so nothing was "
            "written. Try another size."
        )
    report = reported(fitted, whole, exact, groups, specks, by_gmsh)
    reached = [group for group in groups if group.within(fitted.parts).any()]
    report.notes.extend(formats.write(target, fitted, reached))
    return report


def _estimate(volumes: Any, sizes: Any, dim: int, size: Any) -> float:
    """About how many cells there will be. Refuses too many."""
    with np.errstate(over="ignore"):
        each = (volumes ** (1 / dim) / sizes) ** dim / REGULAR[dim]
    cells = int(min(0.6 ** (dim - 2) * each.sum(), 1e18))
    claim = f"With {'the default size' if size is None else f'size={size:g}'}, the mesh would have"
    remedy = "Pass a larger size."
    limits.check(cells, limits.MESHED_CELLS, "cells", f"{claim} about", remedy)
    limits.check_memory(_BYTES_PER_CELL * cells, f"{claim} about {cells:,} cells", remedy)
    return cells

"""A phase and its fields as a mesh of PyVista, which is an optional dependency."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

from cutshape.errors import CutShapeError
from cutshape.geometry.cut import Phase
from cutshape.io import vtk, vtu
from cutshape.parallel import together


class _MissingError(CutShapeError, ImportError):
    """PyVista is not installed."""


def to_pyvista(phase: Phase | Sequence[Phase], functions: Any = ()) -> Any:
    """A phase as a ``pyvista.UnstructuredGrid``, for interactive views. Collective.

    It holds the sub-cells and the fields that `write_vtk` writes. Rank 0 gathers the whole, in
    which the points between two ranks occur twice; ``.clean()`` joins them.

    Args:
        phase: A phase, or a list of them.
        functions: As for `write_vtk`.

    Returns:
        The mesh on rank 0, and None on other ranks.

    Example:
        >>> grid = cutshape.to_pyvista(solid, {"height": x[1]})
        >>> round(grid.area, 6), grid.get_data_range("height") == (0, 1)  # then grid.plot()
        (0.6, True)
    """
    comm, part = vtk.contents(phase, functions)
    parts, result = comm.gather(part), None
    with together(comm, "Making the PyVista mesh"):
        if parts is not None:
            result = _grid(*vtk.joined(parts))
    return result


def _grid(cells: Any, sections: vtu.Sections) -> Any:
    try:
        pyvista = import_module("pyvista")
    except ImportError as error:
        raise _MissingError(
            f"to_pyvista needs PyVista ({error}). Install it from conda-forge or with pip, or use "
            "write_vtk and ParaView."
        ) from None
    kind = pyvista.CellType.TRIANGLE if cells.shape[1] == 3 else pyvista.CellType.TETRA
    grid = pyvista.UnstructuredGrid({kind: cells}, sections["Points"]["Points"])
    for data, title in ((grid.point_data, "PointData"), (grid.cell_data, "CellData")):
        for name, values in sections[title].items() if len(cells) else ():
            data[name] = values
    return grid

"""The loops of `loops.c`, on NumPy's arrays.

Most of the time of DOLFINx's assembler goes into sorting the pattern and searching its rows, and
a cut has a new pattern at each step. These loops call the same kernels, and sort nothing.
"""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import cpp
from numpy.typing import NDArray

from cutshape.assembly.compiler import compile_library
from cutshape.assembly.parts import Part

_TYPES = {"double": np.float64, "int64_t": np.int64, "int32_t": np.int32, "uint8_t": np.uint8}


class Loops:
    """The compiled loops. Creating this is collective, and its methods are local."""

    def __init__(self, comm: MPI.Comm) -> None:
        module = compile_library(Path(__file__).with_suffix(".c"), comm)
        self._ffi, self._lib = module.ffi, module.lib

    def summed(
        self, parts: list[Part], mesh: Any, nodes: tuple[int, int], block: tuple[int, int]
    ) -> scipy.sparse.bsr_array:
        """The sum of element tensors.

        Args:
            parts: The tensors.
            mesh: The compiled mesh of their entities.
            nodes: How many block rows and block columns there are.
            block: The shape of a block.
        """
        fields = [*map(self._fields, parts)]  # which keep their arrays alive
        structs = self._ffi.new("Part[]", fields)
        offsets, indices = self._pattern(structs, nodes)
        blocks = np.zeros((len(indices), *block))
        matrix = self._matrix(blocks, indices, offsets)
        cells = mesh.geometry.dofmaps[0]
        geometry = {"cells": self._to("int32_t", cells), "x": self._to("double", mesh.geometry.x)}
        geometry |= {"nodes": cells.shape[1], "facets": _facets(mesh)}
        pointers = self._ffi.new("Mesh *", geometry), self._ffi.new("Matrix *", matrix)
        for k, part in enumerate(structs):
            scratch = np.empty((part.height, part.width, *block))
            self._lib.add(structs + k, *pointers, self._to("double", scratch))
        shape = (nodes[0] * block[0], nodes[1] * block[1])
        return scipy.sparse.bsr_array((blocks, indices, _narrowed(offsets)), shape)

    def _pattern(
        self, parts: Any, nodes: tuple[int, int]
    ) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
        to, (rows, columns) = self._to, nodes
        starts = [to("int64_t", np.empty(columns + 2, np.int64)) for _ in parts]
        members = [to("int32_t", np.empty(part.count * part.width, np.int32)) for part in parts]
        for k in range(len(parts)):
            self._lib.invert(parts + k, columns, starts[k], members[k])

        def connect(ends: NDArray[np.int64], indices: NDArray[np.int32] | None) -> None:
            arrays = to("int32_t", np.full(rows, -1)), to("int64_t", ends), to("int32_t", indices)
            self._lib.connect_rows(parts, len(parts), starts, members, columns, *arrays)

        lengths = np.zeros(rows + 1, np.int64)
        connect(lengths[1:], None)
        offsets = np.cumsum(lengths)
        indices = np.empty(offsets[-1], np.int32)
        connect(offsets.copy(), indices)
        return offsets, indices

    def magnitudes(self, rows: scipy.sparse.bsr_array) -> NDArray[np.float64]:
        """The sum of the magnitudes in each row."""
        sums, matrix = np.empty(rows.shape[0]), self._matrix(rows.data, rows.indices, rows.indptr)
        self._lib.magnitudes(self._ffi.new("Matrix *", matrix), self._to("double", sums))
        return sums

    def expanded(
        self, rows: scipy.sparse.bsr_array, kept: NDArray[np.bool_], numbers: NDArray[Any]
    ) -> scipy.sparse.csr_array:
        """The kept block rows, with block column j at ``numbers[j]`` unless that is negative."""
        to, matrix = self._to, self._matrix(rows.data, rows.indices, rows.indptr)
        offsets = np.empty(np.count_nonzero(kept) * rows.blocksize[0] + 1, np.int64)
        given = self._ffi.new("Matrix *", matrix), to("uint8_t", kept), to("int32_t", numbers)
        self._lib.expand(*given, to("int64_t", offsets), self._ffi.NULL, self._ffi.NULL)
        indices, values = np.empty(offsets[-1], np.int32), np.empty(offsets[-1])
        if len(values):
            arrays = to("int64_t", offsets), to("int32_t", indices), to("double", values)
            self._lib.expand(*given, *arrays)
        shape = (len(offsets) - 1, rows.shape[1])
        return scipy.sparse.csr_array((values, indices, _narrowed(offsets)), shape)

    def _to(self, kind: str, array: NDArray[Any] | None) -> Any:
        """A pointer that keeps its array alive. It is to a copy, unless the array fits as it is."""
        if array is None:
            return self._ffi.NULL
        return self._ffi.from_buffer(f"{kind}[]", np.ascontiguousarray(array, _TYPES[kind]))

    def _fields(self, part: Part) -> dict[str, Any]:
        repeated = part.values.strides[0] == 0
        sides, stride = part.entities.shape[1:] if part.kernel else (0, 0)
        return {
            "count": len(part.rows),
            "height": part.rows.shape[1],
            "width": part.columns.shape[1],
            "rows": self._to("int32_t", part.rows),
            "columns": self._to("int32_t", part.columns),
            "values": self._to("double", part.values[:1] if repeated else part.values),
            "size": 0 if repeated else part.values[:1].size,
            "kernel": part.kernel,
            "sides": sides,
            "stride": stride,
            "entities": self._to("int32_t", part.entities),
            "constants": self._to("double", part.constants),
            "permutations": self._to("uint8_t", part.permutations),
        }

    def _matrix(
        self, blocks: NDArray[np.float64], indices: NDArray[Any], offsets: NDArray[Any]
    ) -> dict[str, Any]:
        return {
            "count": len(offsets) - 1,
            "tall": blocks.shape[1],
            "wide": blocks.shape[2],
            "offsets": self._to("int64_t", offsets),
            "indices": self._to("int32_t", indices),
            "blocks": self._to("double", blocks),
        }


def _facets(mesh: Any) -> int:
    return int(cpp.mesh.cell_num_entities(mesh.topology.cell_type, mesh.topology.dim - 1))


def _narrowed(offsets: NDArray[np.int64]) -> NDArray[Any]:
    """SciPy would widen the indices to the type of the offsets."""
    return offsets.astype(np.int32) if offsets[-1] < 2**31 else offsets

"""The loops of `loops.c`, on NumPy's arrays.

DOLFINx's assemblers spend much of their time on sorting the pattern, which a cut changes at each
step, and on packing the coefficients of all cells. These loops call the same kernels, and do
neither. They keep nothing from one assembly to the next.
"""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from cutshape.assembly.compiler import compile_library
from cutshape.assembly.parts import Field, Integral, Part

_SOURCE = Path(__file__).with_suffix(".c")
_TYPES = {"double": np.float64, "int64_t": np.int64, "int32_t": np.int32, "uint8_t": np.uint8}


class Loops:
    """The compiled loops, for one job. Creating this is collective, and its methods are local."""

    def __init__(self, comm: MPI.Comm) -> None:
        module = compile_library(_SOURCE, comm)
        self._ffi, self._lib = module.ffi, module.lib
        self._alive: list[Any] = []

    def integrate(self, integrals: list[Integral]) -> float:
        """This rank's part of a form with no arguments."""
        return float(sum(self._lib.integrate(self._integral(each)) for each in integrals))

    def add_vector(self, integrals: list[Integral], field: Field) -> None:
        """Add this rank's part of a linear form to a field, whose values must be contiguous."""
        scratch = self._to("double", np.empty(2 * field.width))
        target = self._new("Field *", self._field(field))
        for integral in integrals:
            self._lib.add_vector(self._integral(integral), target, scratch)

    def summed(
        self, parts: list[Part], nodes: tuple[int, int], block: tuple[int, int]
    ) -> scipy.sparse.bsr_array:
        """The sum of element tensors.

        Args:
            parts: The tensors.
            nodes: How many block rows and block columns there are.
            block: The shape of a block.
        """
        structs = self._new("Part[]", [*map(self._part, parts)])
        offsets, indices = self._pattern(structs, nodes)
        blocks = np.zeros((len(indices), *block))
        matrix = self._matrix(blocks, indices, offsets)
        for k, part in enumerate(structs):
            if part.integral or part.tensors:
                scratch = self._to("double", np.empty((part.height, part.width, *block)))
                places = self._to("int64_t", np.empty(part.height * part.width + 3, np.int64))
                self._lib.add_matrix(structs + k, matrix, scratch, places)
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
        self._lib.magnitudes(matrix, self._to("double", sums))
        return sums

    def times(
        self, rows: scipy.sparse.bsr_array, table: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """The product with a table that has a row for each column of the matrix."""
        table = table.reshape(rows.shape[1], table.shape[-1])
        result = np.zeros((rows.shape[0], table.shape[1]))
        matrix, to = self._matrix(rows.data, rows.indices, rows.indptr), self._to
        self._lib.multiply(matrix, table.shape[1], to("double", table), to("double", result))
        return result

    def expanded(
        self,
        rows: scipy.sparse.bsr_array,
        kept: NDArray[np.bool_],
        numbers: NDArray[Any],
        overwrite: bool = False,
    ) -> scipy.sparse.csr_array:
        """The kept block rows, with block column j at ``numbers[j]`` unless that is negative.

        With ``overwrite``, the result takes the memory of the blocks.
        """
        to, null, (tall, wide) = self._to, self._ffi.NULL, rows.blocksize
        offsets = np.empty(np.count_nonzero(kept) * tall + 1, np.int64)
        matrix = self._matrix(rows.data, rows.indices, rows.indptr)
        given = matrix, to("uint8_t", kept), to("int32_t", numbers), to("int64_t", offsets)
        self._lib.expand(*given, null, null, null)
        indices = np.empty(offsets[-1], np.int32)
        values = rows.data.ravel()[: len(indices)] if overwrite else np.empty(len(indices))
        row = np.empty(np.diff(rows.indptr).max(initial=0) * tall * wide)
        if len(values):
            self._lib.expand(
                *given, to("int32_t", indices), to("double", values), to("double", row)
            )
        shape = (len(offsets) - 1, rows.shape[1])
        return scipy.sparse.csr_array((values, indices, _narrowed(offsets)), shape)

    def _to(self, kind: str, array: NDArray[Any] | None) -> Any:
        """A pointer that keeps its array alive. It is to a copy, unless the array fits as it is."""
        if array is None:
            return self._ffi.NULL
        return self._ffi.from_buffer(f"{kind}[]", np.ascontiguousarray(array, _TYPES[kind]))

    def _new(self, kind: str, fields: Any) -> Any:
        """A struct, or an array of them. It and all that it points to live as long as this does."""
        self._alive += [fields, self._ffi.new(kind, fields)]
        return self._alive[-1]

    def _field(self, field: Field) -> dict[str, Any]:
        return {
            "nodes": field.cells.shape[1],
            "size": field.size,
            "cells": self._to("int32_t", field.cells),
            "values": self._ffi.from_buffer("double[]", field.values),
            "offset": field.offset,
        }

    def _integral(self, integral: Integral) -> Any:
        (count, sides, stride), read = integral.entities.shape, integral.coefficients
        turns, room = integral.permutations, max((f.offset + f.width for f in read), default=0)
        fields = {
            "kernel": integral.kernel,
            "count": count,
            "sides": sides,
            "stride": stride,
            "entities": self._to("int32_t", integral.entities),
            "geometry": self._field(integral.geometry),
            "fields": len(read),
            "coefficients": self._new("Field[]", [*map(self._field, read)]),
            "packed": self._to("double", np.zeros(sides * room)),
            "constants": self._to("double", integral.constants),
            "facets": 0 if turns is None else turns.shape[1],
            "permutations": self._to("uint8_t", turns),
        }
        return self._new("Integral *", fields)

    def _part(self, part: Part) -> dict[str, Any]:
        return {
            "count": len(part.rows),
            "height": part.rows.shape[1],
            "width": part.columns.shape[1],
            "rows": self._to("int32_t", part.rows),
            "columns": self._to("int32_t", part.columns),
            "integral": self._integral(part.integral) if part.integral else self._ffi.NULL,
            "tensors": self._to("double", part.tensors),
        }

    def _matrix(
        self, blocks: NDArray[np.float64], indices: NDArray[Any], offsets: NDArray[Any]
    ) -> Any:
        fields = {
            "count": len(offsets) - 1,
            "tall": blocks.shape[1],
            "wide": blocks.shape[2],
            "offsets": self._to("int64_t", offsets),
            "indices": self._to("int32_t", indices),
            "blocks": self._to("double", blocks),
        }
        return self._new("Matrix *", fields)


def _narrowed(offsets: NDArray[np.int64]) -> NDArray[Any]:
    """SciPy would widen the indices to the type of the offsets."""
    return offsets.astype(np.int32) if offsets[-1] < 2**31 else offsets

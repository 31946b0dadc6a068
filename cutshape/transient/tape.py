"""Arrays that are written once and read in any order, in bounded memory."""

import os
import tempfile
import weakref

import numpy as np

from cutshape import limits
from cutshape.errors import CutShapeError
from cutshape.quadrature.rules import Array


class Tape:
    """This rank's arrays. Past `limits.TAPE_BYTES` they move to a file that has no name.

    The system frees such a file when its process ends, however that happens.
    """

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(limits.TAPE_BYTES)  # noqa: SIM115
        self._end = 0
        self.close = weakref.finalize(self, _discard, self._file)

    def append(self, values: Array) -> int:
        """Store an array, and return its place."""
        place = self._end
        try:
            self._file.seek(place, os.SEEK_SET)
            self._end += self._file.write(np.ascontiguousarray(values, dtype=float).ravel().data)
            self._file.flush()
        except OSError as error:
            raise CutShapeError(
                f"The steps of a TransientProblem could not be stored, after {place / 1e6:.0f} MB: "
                f"{error}. Set the environment variable TMPDIR to a folder with more room."
            ) from error
        return place

    def read(self, place: int, size: int) -> Array:
        """A copy of some stored numbers."""
        values = np.empty(size)
        self._file.seek(place, os.SEEK_SET)
        self._file.readinto(values.data)
        return values


def _discard(file: "tempfile.SpooledTemporaryFile[bytes]") -> None:
    try:
        file.close()
    except OSError:  # what a full disk has refused is of no use any more
        return

"""A file is replaced by a whole one, or not at all."""

from mpi4py import MPI

import numpy as np
import pytest

from cutshape.errors import InputError
from cutshape.io.files import draft_of, write_chunks, write_in_parts
from cutshape.parallel import on_root

COMM = MPI.COMM_WORLD


def rows(rank):
    """None on the first rank, and more than one chunk on the second."""
    return np.arange([0, 2_200_000, 5][rank % 3], dtype=float) + rank


@pytest.mark.mpi3
def test_the_parts_arrive_in_order_and_a_full_disk_keeps_the_old_file(folder):
    path = folder / "table"
    write_in_parts(COMM, path, b"old", rows(COMM.rank))
    expected = b"old" + b"".join(rows(rank).tobytes() for rank in range(COMM.size))
    assert path.read_bytes() == expected
    on_root(COMM, "Filling", lambda: draft_of(path).symlink_to("/dev/full"))
    with pytest.raises(InputError, match="No space left"):
        write_in_parts(COMM, path, b"new", rows(COMM.rank))
    assert path.read_bytes() == expected
    assert list(folder.iterdir()) == [path]


def test_a_draft_that_reads_back_differently_replaces_nothing(folder):
    path = folder / "table"
    path.write_bytes(b"good")

    def losing_a_page():
        yield b"x" * 1_000_000
        with draft_of(path).open("r+b") as draft:
            draft.write(bytes(4096))

    with pytest.raises(InputError, match="read back"):
        write_chunks(path, losing_a_page())
    assert path.read_bytes() == b"good"

"""Output paths, and files that appear whole or not at all."""

import os
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from cutshape.errors import InputError
from cutshape.parallel import together

type PathLike = str | os.PathLike[str]

_CHUNK = 1 << 24


def with_suffix(path: PathLike, suffix: str, *replaced: str, others: tuple[str, ...] = ()) -> Path:
    """The path ending in ``suffix``, or in one of ``others`` if it already does.

    Any other dot, as in ``volume_0.3``, is part of the name.
    """
    if not isinstance(path, str | os.PathLike) or not Path(path).name:
        raise InputError(
            f"Expected the path of a file to write, such as 'design{suffix}', not {path!r}."
        )
    path = Path(path).expanduser()
    if path.suffix.lower() in replaced:
        return path.with_suffix(suffix)
    return path if path.suffix.lower() in (suffix, *others) else path.with_name(path.name + suffix)


def draft_of(path: Path) -> Path:
    """Where a file is kept until it is whole."""
    return path.with_name(f".{path.name}.part")


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Create the folder and give the draft's path. Explain a failure, and remove the draft."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft_of(path)
    except OSError as error:
        with suppress(OSError):
            draft_of(path).unlink()
        raise InputError(
            f"Cannot write '{path}': {error.strerror or error}. Choose a file in a folder that "
            "you may write to, on a disk with free space."
        ) from error


def write_whole(path: Path, data: bytes) -> None:
    """Replace a file in one step, on this rank."""
    write_chunks(path, [data])


def write_chunks(path: Path, chunks: Iterable[Any]) -> None:
    """Write a draft, and let it replace the file once it has been read back from the disk."""
    with writing(path) as draft:
        written = 0, 0
        with draft.open("wb") as file:
            for chunk in chunks:
                written = written[0] + file.write(chunk), zlib.crc32(chunk, written[1])
            file.flush()
            os.fsync(file.fileno())
        if _stored(draft) != written:
            raise OSError("what was read back is not what was written, so nothing was replaced")
        draft.replace(path)


def write_in_parts(comm: MPI.Comm, path: Path, header: bytes, rows: NDArray[Any]) -> None:
    """Replace a file in one step with a header and then each rank's rows. Collective.

    Rank 0 writes it all, a chunk at a time. A network file system may round writes to whole
    pages, so that neighbouring ranges from two machines overwrite each other.
    """
    mine = np.ascontiguousarray(rows).reshape(-1).view(np.uint8)
    sizes = comm.allgather(len(mine))

    def chunks() -> Iterator[Any]:
        yield from (header, mine)
        for rank in range(1, comm.size):
            for start in range(0, sizes[rank], _CHUNK):
                chunk = np.empty(min(_CHUNK, sizes[rank] - start), dtype=np.uint8)
                comm.Recv(chunk, rank)
                yield chunk

    failure, arriving = None, chunks()
    if comm.rank == 0:
        try:
            write_chunks(path, arriving)
        except Exception as error:
            failure = error
            deque(arriving, maxlen=0)  # the other ranks are still waiting to send
    else:
        for start in range(0, len(mine), _CHUNK):
            comm.Ssend(mine[start : start + _CHUNK], 0)
    with together(comm, f"Writing '{path}'", InputError):
        if failure is not None:
            raise failure


def _stored(path: Path) -> tuple[int, int]:
    """The size and the CRC-32 of a file: of the disk's copy, if the system can drop its own."""
    size = checksum = 0
    with path.open("rb") as file:
        with suppress(AttributeError, OSError):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        for _ in range(0, os.fstat(file.fileno()).st_size, _CHUNK):
            chunk = file.read(_CHUNK)
            size, checksum = size + len(chunk), zlib.crc32(chunk, checksum)
    return size, checksum

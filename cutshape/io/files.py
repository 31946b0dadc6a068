"""Output paths, and files that appear whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from numpy.typing import NDArray

from cutshape.errors import InputError
from cutshape.parallel import on_root, together

type PathLike = str | os.PathLike[str]


def with_suffix(path: PathLike, suffix: str, *replaced: str, kept: tuple[str, ...] = ()) -> Path:
    """The path ending in ``suffix``, or in one of ``kept`` if it already does.

    Any other dot, as in ``volume_0.3``, is part of the name.
    """
    if not isinstance(path, str | os.PathLike) or not Path(path).name:
        raise InputError(
            f"Expected the path of a file to write, such as 'design{suffix}', not {path!r}."
        )
    path = Path(path).expanduser()
    if path.suffix.lower() in replaced:
        return path.with_suffix(suffix)
    return path if path.suffix.lower() in (suffix, *kept) else path.with_name(path.name + suffix)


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
    with writing(path) as draft:
        draft.write_bytes(data)
        draft.replace(path)


def write_in_parts(comm: MPI.Comm, path: Path, header: bytes, rows: NDArray[Any]) -> None:
    """Replace a file in one step with a header and then each rank's rows. Collective."""
    doing, offset = f"Writing '{path}'", sum(comm.allgather(rows.nbytes)[: comm.rank])

    def begin() -> int:
        with writing(path) as draft:
            return draft.write_bytes(header)

    def finish() -> None:
        with writing(path) as draft:
            draft.replace(path)

    offset += on_root(comm, doing, begin, InputError)
    with together(comm, doing, InputError), writing(path) as draft, draft.open("r+b") as file:
        file.seek(offset)
        file.write(rows.tobytes())
        file.flush()
        os.fsync(file.fileno())
    on_root(comm, doing, finish, InputError)

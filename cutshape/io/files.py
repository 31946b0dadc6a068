"""Output paths, and files that appear whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cutshape.errors import InputError

type PathLike = str | os.PathLike[str]


def with_suffix(path: PathLike, suffix: str, *replaced: str) -> Path:
    """The path ending in ``suffix``. Any other dot, as in ``volume_0.3``, is part of the name."""
    if not isinstance(path, str | os.PathLike) or not Path(path).name:
        raise InputError(
            f"Expected the path of a file to write, such as 'design{suffix}', not {path!r}."
        )
    path = Path(path).expanduser()
    if path.suffix.lower() in replaced:
        return path.with_suffix(suffix)
    return path if path.suffix.lower() == suffix else path.with_name(path.name + suffix)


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

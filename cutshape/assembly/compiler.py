"""Compiling forms and expressions, through a cache that no failure can spoil.

FFCx guards its cache with lock files, which a killed job leaves behind. So each compilation here
has a new folder to itself, and seals it with a checksum once it is whole. Only sealed folders are
ever loaded, and nothing writes to them again. Jobs need no lock, and never wait for each other.
"""

import logging
import shutil
import sysconfig
import time
import uuid
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ffcx
import numpy as np
import ufl
from dolfinx import fem, jit
from ffcx.naming import compute_signature
from numpy.typing import NDArray

from cutshape.errors import InputError
from cutshape.parallel import anywhere, together
from cutshape.timing import counts, timed

type Options = dict[str, Any]

_LARGE_MESH = 20_000
_HARD = (
    "-O3 -fno-math-errno -fno-signed-zeros -ffinite-math-only "
    "--param=max-completely-peeled-insns=4000"
)
"""Unrolls the loops of low-order elements and drops the products with their tables' zeros.

No sum is reordered, so finite results keep every bit. A NaN still reaches the tensor, which is
checked outside the kernel. No flag depends on the processor, since hosts may share the cache.
"""
_SEAL = "seal"
_ABANDONED = 24 * 3600
"""After how many seconds a folder without a seal is taken for that of a dead job."""
_kernels: dict[tuple[str, bool], tuple[Any, Any]] = {}


@timed("compile")
def compile_form(form: ufl.Form, comm: MPI.Comm, cells: int) -> tuple[Any, Any]:
    """The UFCx form and its module. Rank 0 compiles, and the others load it. Collective.

    The C compiler works hard only if the mesh has enough ``cells`` to repay it.
    """

    def build(options: Options) -> tuple[Any, Any]:
        kernel, module, _ = jit.ffcx_jit(MPI.COMM_SELF, form, {"scalar_type": np.float64}, options)
        return kernel, module

    large = cells >= _LARGE_MESH
    key = (form.signature(), large)
    if anywhere(comm, key not in _kernels):
        counts["compiled forms"] += 1
        _kernels[key] = _in_turn(comm, "a form", form, _HARD if large else "-O1", build)
    return _kernels[key]


def compile_expression(
    expression: Any, points: NDArray[np.float64], comm: MPI.Comm, what: str
) -> fem.Expression:
    """A UFL expression at reference points. Rank 0 compiles, and the others load it. Collective."""

    def build(options: Options) -> fem.Expression:
        return fem.Expression(expression, points, MPI.COMM_SELF, jit_options=options)

    return _in_turn(comm, what, (expression, points), "-O1", build)


def _in_turn[T](
    comm: MPI.Comm, what: str, source: Any, effort: str, build: Callable[[Options], T]
) -> T:
    options = {"cffi_extra_compile_args": [*effort.split(), "-g0"]}
    for turn in (comm.rank == 0, comm.rank != 0):
        with together(comm, f"Compiling {what}", InputError):
            if turn:
                result = _cached(_home(source, options), options, build)
    return result


def _home(source: Any, options: Options) -> Path:
    """The folder for all compilations of a source, named after all that FFCx's result rests on."""
    settings = jit.get_options(options)
    cache = Path(settings.pop("cache_dir"))
    python = sysconfig.get_config_vars("CFLAGS", "SOABI")
    tag = str([sorted(ffcx.get_options().items()), sorted(settings.items()), python])
    return cache.absolute() / "cutshape" / str(compute_signature([source], tag))


def _cached[T](home: Path, options: Options, build: Callable[[Options], T]) -> T:
    """Load a sealed compilation, or else make one."""
    others = sorted(home.glob("*"))
    for folder in filter(_is_sealed, others):
        with suppress(ImportError):  # built on a system with other libraries
            return build(options | {"cache_dir": folder})
    for folder in others:
        with suppress(OSError):
            if time.time() - folder.stat().st_mtime > _ABANDONED and not _is_sealed(folder):
                shutil.rmtree(folder)

    folder, handlers = home / uuid.uuid4().hex, logging.root.handlers
    folder.mkdir(parents=True)
    try:
        result = build(options | {"cache_dir": folder})
        for leftover in folder.glob("*.o"):
            leftover.unlink()
        (folder / _SEAL).write_bytes(_checksum(folder))
    except BaseException as error:
        logging.root.handlers = handlers  # FFCx puts them back only if it succeeds
        shutil.rmtree(folder, ignore_errors=True)
        if isinstance(error, ufl.algorithms.check_arities.ArityMismatch):  # not an Exception
            raise InputError(
                f"A form is not linear in its test or trial function: {error}"
            ) from None
        raise
    return result


def _checksum(folder: Path) -> bytes:
    """Of the names of FFCx's files and the contents of its library."""
    files = sorted(folder.glob("libffcx_*"))
    library = b"".join(file.read_bytes() for file in files if file.suffix not in (".c", ".cached"))
    return f"{[file.name for file in files]} {zlib.crc32(library)}".encode()


def _is_sealed(folder: Path) -> bool:
    """Whether a compilation ended, and its files are still as it left them."""
    try:
        return (folder / _SEAL).read_bytes() == _checksum(folder)
    except OSError:
        return False

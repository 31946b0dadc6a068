"""Keeping the memory that one step frees for the next.

glibc gives each block over 32 MB back to the system, which must then clear its pages one by one
when the next step asks for the same. On a large mesh that is a tenth of a step.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4
"""The parameters of mallopt(3)."""
_KEEPING = {_MMAP_MAX: 0, _TRIM_THRESHOLD: -1}
_USUAL = {_MMAP_MAX: 65536, _MMAP_THRESHOLD: 2**25, _TRIM_THRESHOLD: 2**26}
"""Where glibc's own thresholds end up in any program that frees large blocks."""


@cache
def _glibc() -> ctypes.CDLL | None:
    """The C library, unless it is another one or the user has tuned it."""
    tuned = "malloc" in os.environ.get("GLIBC_TUNABLES", "") or any(
        name.startswith(("MALLOC_MMAP_", "MALLOC_TRIM_")) for name in os.environ
    )
    return None if tuned or platform.libc_ver()[0] != "glibc" else ctypes.CDLL(None)


def _set(parameters: dict[int, int]) -> None:
    if library := _glibc():
        for item in parameters.items():
            library.mallopt(*item)


@contextmanager
def retained() -> Iterator[None]:
    """For a while, take all blocks from the heap, and never shrink it."""
    _set(_KEEPING)
    try:
        yield
    finally:
        _set(_USUAL)


def release() -> None:
    """Give the free pages of the heap back to the system."""
    if library := _glibc():
        library.malloc_trim(0)

"""Limits on size, checked before the memory is asked for."""

import os
import resource
from contextlib import suppress
from pathlib import Path

from cutshape.errors import InputError

FILE_BYTES = 20_000_000_000
"""Of a mesh file, with the files that it includes."""
NODES = 100_000_000
"""Of a mesh that is read."""
ELEMENTS = 200_000_000
"""Of a mesh that is read, in all dimensions."""
MESHED_CELLS = 20_000_000
"""Of the mesh that is made of a CAD or STL file, as estimated from its volume and area."""
GROUPS = 1_000_000
"""The named groups or the geometric entities of a mesh that is read."""
DEPTH = 32
"""How deep the includes, references and collections of a mesh file may nest."""
INCLUDES = 10_000
"""The files that one mesh file includes."""
REFINED_CELLS = 50_000_000
"""Of the mesh of a re-analysis, for each rank."""
DEGREE = {2: 100, 3: 60}
"""Of a quadrature rule, by dimension."""
DENSE_ROWS = 10_000
"""Of the dense part of an assembled Hessian."""
TAPE_BYTES = 16 * 2**20
"""Of the states of a run in time that a rank keeps in memory. More go to a file."""


def check(count: int, limit: int, what: str, claim: str = "It has", remedy: str = "") -> None:
    """Refuse a count that is past its limit."""
    if count > limit:
        raise InputError(f"{claim} {count:,} {what}, and the limit is {limit:,}. {remedy}".strip())


def check_memory(needed: int, claim: str, remedy: str = "", sharing: int = 1) -> None:
    """Refuse work whose least need, in bytes on this rank, cannot be met.

    Args:
        needed: A lower bound, so that nothing is refused that could have run.
        claim: The start of the message.
        remedy: Its end.
        sharing: How many ranks of this machine need as much.
    """
    room = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // sharing
    with suppress(OSError, ValueError):  # a container's share
        room = min(room, int(Path("/sys/fs/cgroup/memory.max").read_text()) // sharing)
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    if cap != resource.RLIM_INFINITY:
        with suppress(OSError):
            cap -= int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        room = min(room, cap)
    if needed > room:
        raise InputError(
            f"{claim}, which need at least {needed / 1e9:.3g} GB on one rank, and the limit of "
            f"its memory leaves {room / 1e9:.3g} GB. {remedy}".strip()
        )


def check_mesh(count: int, what: str, claim: str = "It claims") -> None:
    """Refuse more "nodes" or "elements" than one rank can read."""
    remedy = "Check the file, or use a coarser mesh."
    check(count, NODES if what == "nodes" else ELEMENTS, what, claim, remedy)
    check_memory(100 * count, f"{claim} {count:,} {what}", remedy)

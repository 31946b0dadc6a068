"""Freeing the meshes and problems that are no longer used, before MPI or memory runs out."""

import gc
from functools import singledispatchmethod
from itertools import count

from ufl.corealg.dag_traverser import DAGTraverser

_PERIOD = 12
_calls, _problems = count(1), count(1)


def release_meshes() -> None:
    """Call for each new grid: now and then it frees the dead ones.

    A cut mesh with its problems holds about thirty of MPICH's 2,048 communicators. Its objects
    refer to each other, so it waits for a full collection, which Python seldom starts.
    """
    if next(_calls) % _PERIOD == 0:
        _forget_traversers(DAGTraverser)
        gc.collect()


def release_problems() -> None:
    """Call for each new operator. A dead one may hold a factorisation and a few communicators."""
    if next(_problems) % 4 == 0:
        release_meshes()


def _forget_traversers(kind: type[object]) -> None:
    """Empty a cache in which Python 3.13.0 keeps alive whatever UFL has differentiated."""
    for method in vars(kind).values():
        if isinstance(method, singledispatchmethod):
            getattr(method, "_method_cache", {}).clear()
    for subclass in kind.__subclasses__():
        _forget_traversers(subclass)

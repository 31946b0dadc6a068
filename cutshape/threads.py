"""Keeping the threads of BLAS and OpenMP from fighting other ranks for their cores."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

from cutshape.parallel import has_peers

_pools = cache(ThreadpoolController)


def share_the_cores() -> None:
    """In a job of several ranks, give one thread to each pool that the user has not sized.

    Each library would otherwise take a thread for every core, on every rank.
    """
    if not has_peers() or os.environ.get("OMP_NUM_THREADS"):
        return
    for pool in _pools().lib_controllers:
        if not os.environ.get(f"{pool.internal_api.upper()}_NUM_THREADS"):
            pool.set_num_threads(1)


@contextmanager
def one_thread() -> Iterator[None]:
    """In a job of several ranks, one thread for every pool."""
    with _pools().limit(limits=1) if has_peers() else nullcontext():
        yield

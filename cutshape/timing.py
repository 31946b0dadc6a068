"""Wall time per phase of work, and counts of events, on this rank."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

seconds: defaultdict[str, float] = defaultdict(float)
counts: defaultdict[str, int] = defaultdict(int)
_running: list[str] = []


@contextmanager
def timed(name: str) -> Iterator[None]:
    """Charge a block or a function to ``name``, less the time of blocks nested in it."""
    start = time.perf_counter()
    _running.append(name)
    try:
        yield
    finally:
        elapsed = time.perf_counter() - start
        seconds[_running.pop()] += elapsed
        if _running:
            seconds[_running[-1]] -= elapsed

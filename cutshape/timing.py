"""Wall time per phase of work, and counts of events, on this rank."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

seconds: defaultdict[str, float] = defaultdict(float)
counts: defaultdict[str, int] = defaultdict(int)
_running: list[tuple[str, bool]] = []


@contextmanager
def timed(name: str, nested: bool = True) -> Iterator[None]:
    """Charge a block or a function to ``name``.

    The timed blocks within it are charged to their own names, unless ``nested`` is false.
    """
    if _running and not _running[-1][1] and name != "compile":
        name, nested = _running[-1]
    start = time.perf_counter()
    _running.append((name, nested))
    try:
        yield
    finally:
        elapsed = time.perf_counter() - start
        seconds[_running.pop()[0]] += elapsed
        if _running:
            seconds[_running[-1][0]] -= elapsed

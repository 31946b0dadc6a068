"""Results that are worked out once.

A cache has one owner, and is as fresh as that owner. Nothing is told of a change: before it
answers, an owner compares its inputs with a copy. So a `Grid` empties its cache if the coordinates
have moved, and a `Source` raises its version if a level set has.
"""

import weakref
from collections.abc import Callable, Hashable
from typing import Any


class Cache(dict[Hashable, Any]):
    """Results by key."""

    def once[T](self, key: Hashable, make: Callable[[], T]) -> T:
        """The result of ``make``, which is called only if the key is new."""
        if key not in self:
            self[key] = make()
        result: T = self[key]
        return result


_BESIDE: dict[int, Cache] = {}


def beside(subject: object) -> Cache:
    """The cache for an object of DOLFINx or UFL, which is dropped when that object is.

    An entry must not refer to its subject, or neither would ever be freed.
    """
    if id(subject) not in _BESIDE:
        _BESIDE[id(subject)] = Cache()
        weakref.finalize(subject, _BESIDE.pop, id(subject))
    return _BESIDE[id(subject)]

"""Public classes that show a few members of a larger, internal object, their core.

What a public class shows is promised to users for good. Its core is free to change.
"""

from typing import Any


class Facade[T]:
    """The base of such a class. Within the package, `core` gives what is behind it."""

    def __init__(self, core: T) -> None:
        self._core = core


def core[T](facade: Facade[T]) -> T:
    """The internal object behind a public one."""
    return facade._core  # noqa: SLF001


def core_of(given: Any, kind: type) -> Any:
    """The core of a user's argument if it is of some kind, and else that argument, to refuse."""
    return core(given) if isinstance(given, Facade) and isinstance(core(given), kind) else given


def around[F: Facade[Any]](kind: type[F], inner: Any) -> F:
    """A public object for a core that the package has made."""
    result = object.__new__(kind)
    Facade.__init__(result, inner)
    return result

"""The variables that a Python function names, directly or through objects and other functions.

No result rests on finding them all. They tell apart two reasons why ``before_step`` may set other
values than last time: the user has changed what it reads, or it keeps a clock of its own.
"""

import dis
import random
import zlib
from collections import deque
from collections.abc import Container, Hashable, Iterator
from functools import cache, partial
from numbers import Number
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from dolfinx import fem

from cutshape.solve.origins import is_solution
from cutshape.transient.settings import Setting, setting_of

type Names = tuple[str, ...]

_LIBRARIES = ("basix", "cutshape", "dolfinx", "jax", "mpi4py", "numpy", "petsc4py", "scipy", "ufl")
_DEPTH, _ITEMS = 8, 1000
"""How far the search goes, and how many entries of a container it follows."""


class Reach:
    """What a function can reach now, on this rank.

    Attributes:
        values: Numbers, and checksums of arrays, by the way to them.
        constants: DOLFINx's constants, whose values are among those.
        functions: DOLFINx's functions. Theirs count too, unless they are solved for or ``ignored``.
        streams: The iterators and random generators, whose state cannot be read.
    """

    def __init__(self, function: Any, ignored: Container[Setting] = ()) -> None:
        self._ignored = ignored
        self.values: dict[str, Hashable] = {}
        self.constants: list[fem.Constant] = []
        self.functions: list[fem.Function] = []
        self.streams: list[str] = []
        self._seen: dict[Hashable, Any] = {}
        self._visit(function, "", ("__call__",), _DEPTH)

    def changed_in(self, later: "Reach") -> list[str]:
        """The variables that have other values later, or are gone."""
        return [way for way, value in self.values.items() if later.values.get(way) != value]

    def _visit(self, item: Any, way: str, names: Names, depth: int) -> None:
        if isinstance(item, Number | str | np.generic | None):
            self.values[way] = repr(item)
        elif isinstance(item, np.ndarray):
            self.values[way] = zlib.crc32(item.tobytes())
        elif isinstance(item, fem.Constant):
            self.constants.append(item)
            self.values[way] = item.value.tobytes()
        elif isinstance(item, fem.Function):
            self.functions.append(item)
            if not is_solution(item) and setting_of(item) not in self._ignored:
                self.values[way] = zlib.crc32(item.x.array)
        elif isinstance(
            item, Iterator | np.random.Generator | np.random.RandomState | random.Random
        ):
            self.streams.append(way)
        elif depth and (id(item), names) not in self._seen:
            self._seen[id(item), names] = item
            for entry in _within(item, way, names):
                self._visit(*entry, depth - 1)


def _within(item: Any, way: str, names: Names) -> Iterator[tuple[Any, str, Names]]:
    """What an object holds, with the way to each thing and the attributes to follow in it."""
    if isinstance(item, dict | list | tuple | deque):
        entries = item.items() if isinstance(item, dict) else enumerate(item)
        for _, (key, value) in zip(range(_ITEMS), entries, strict=False):
            yield value, f"{way}[{key!r}]", names
    elif isinstance(item, partial):
        yield item.func, way, names
        yield (item.args, item.keywords), f"{way}(...)", _attributes(item.func)
    elif isinstance(item, MethodType):
        yield item.__func__, way, names
        yield item.__self__, _joined(way, "self"), _attributes(item.__func__)
    elif _is_library(item):
        return
    elif isinstance(item, FunctionType):
        variables = {name: item.__globals__.get(name) for name in _names(item.__code__)[0]}
        for name, cell in zip(item.__code__.co_freevars, item.__closure__ or (), strict=True):
            try:
                variables[name] = cell.cell_contents
            except ValueError:  # it has no value yet
                continue
        variables["(defaults)"] = (item.__defaults__, item.__kwdefaults__)
        for name, value in variables.items():
            yield value, _joined(way, name), _attributes(item)
    else:
        own = getattr(item, "__dict__", {})
        for name in names:
            shared = next((vars(k)[name] for k in type(item).__mro__ if name in vars(k)), None)
            shared = shared.fget if isinstance(shared, property) else shared
            if name in own:
                yield own[name], _joined(way, name), names
            elif isinstance(shared, FunctionType):
                yield MethodType(shared, item), _joined(way, name), names
            elif shared is not None:
                yield shared, _joined(way, name), names


def _joined(way: str, name: str) -> str:
    return f"{way}.{name}" if way else name


def _is_library(item: Any) -> bool:
    kind = item if isinstance(item, FunctionType | type) else type(item)
    module = item.__name__ if isinstance(item, ModuleType) else kind.__module__
    return str(module).partition(".")[0] in _LIBRARIES


def _attributes(function: Any) -> Names:
    code = getattr(function, "__code__", None)
    return ("__call__", *(_names(code)[1] if code else ()))


@cache
def _names(code: CodeType) -> tuple[Names, Names]:
    """The global variables and the attributes that some code names."""
    steps = list(dis.get_instructions(code))
    variables = [step.argval for step in steps if step.opname.endswith("_GLOBAL")]
    attributes = [step.argval for step in steps if step.opname.endswith("_ATTR")]
    for inner in (
        _names(constant) for constant in code.co_consts if isinstance(constant, CodeType)
    ):
        variables += inner[0]
        attributes += inner[1]
    return tuple(dict.fromkeys(variables)), tuple(dict.fromkeys(attributes))

"""What a stage carries between iterations, and its way into a checkpoint and back."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from cutshape.errors import InputError
from cutshape.quadrature.rules import Array

_RENAMED = {"calm": "since_shrinking"}
"""The names under which older checkpoints hold some entries."""


@dataclass
class State:
    """What a `Method` carries between iterations, and so what a checkpoint holds.

    Subclass it as a dataclass, and give each field a default. A NumPy array has a value for each
    vertex, as `Iterate.phi` has. Any other field is a number, a string, None or a list of those,
    and is the same on every rank.

    Example:
        >>> from dataclasses import dataclass
        >>> @dataclass
        ... class Momentum(cutshape.State):
        ...     length: float = 0.5
        ...     shift: np.ndarray | None = None
        >>> Momentum()
        Momentum(length=0.5, shift=None)
    """


def stored(state: State, vertices: int) -> tuple[dict[str, Any], dict[str, Array]]:
    """The numbers and the arrays of a state. Refuses what a checkpoint would not give back."""
    numbers, arrays, declared = {}, {}, {field.name for field in fields(state)}
    for name, value in vars(state).items():
        what = f"{type(state).__name__}.{name}"
        if name not in declared or name == "phi":
            raise InputError(f"Declare {what} as a field of a dataclass, and not as phi.")
        if not isinstance(value, np.ndarray):
            numbers[name] = _plain(value, what)
        elif value.shape == (vertices,):
            arrays[name] = value
        else:
            raise InputError(
                f"An array in a State has a value for each vertex, but {what} has the shape "
                f"{value.shape}. Keep other numbers in a list, by .tolist()."
            )
    return numbers, arrays


def restored[S: State](fresh: S, entries: Mapping[str, Any]) -> S:
    """A state with those of a checkpoint's entries that it knows."""
    known = {_RENAMED.get(name, name): value for name, value in entries.items()} | dict(entries)
    return replace(fresh, **{f.name: known[f.name] for f in fields(fresh) if f.name in known})


def _plain(value: Any, what: str) -> Any:
    def number(item: Any) -> Any:
        if not isinstance(item, np.generic):
            raise InputError(
                f"A checkpoint cannot hold the {type(item).__name__} in {what}. A State holds "
                "numbers, strings, lists of those, and one array of nodal values in a field."
            )
        return item.item()

    return json.loads(json.dumps(value, default=number))

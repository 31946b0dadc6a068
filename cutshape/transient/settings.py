"""The constants and functions that a run may set, and the values that the user gave them."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from weakref import WeakValueDictionary

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from cutshape.assembly.forms import unique
from cutshape.geometry.spread import Size
from cutshape.parallel import anywhere
from cutshape.quadrature.rules import Array
from cutshape.solve.fixed import Fixed
from cutshape.solve.inputs import functions_of


class Setting:
    """The numbers of a constant or a function. All runs that read them share this object.

    A run leaves the values of its last step, as a loop would. Unless the user has replaced those,
    the next run starts from the user's values again.

    Attributes:
        array: The numbers themselves.
        spread: Whether each rank has a part of them.
        edits: How often the user has replaced what a run left.
    """

    def __init__(self, owner: Any) -> None:
        self.owner, self.spread = owner, hasattr(owner, "array")
        self.array: Array = owner.array if self.spread else owner.value
        self.given: Array | None = None
        self._left, self.edits = self.array, 0

    def note(self, before: Array) -> Array:
        """Take the present values, of which a copy is returned, for the work of a run."""
        if self.given is None:
            self.given = before
        self._left = self.array.copy()
        return self._left

    def put(self, values: Array | None) -> None:
        """Set values for a run. None stands for those of the user."""
        if self.given is None:
            self.given = self.array.copy()
        self._left = self.given if values is None else values.reshape(self.array.shape)
        self.array[...] = self._left

    def replaced(self) -> bool:
        """Whether the user has changed what a run left on this rank."""
        return self.given is not None and not np.array_equal(self.array, self._left)

    def rewind(self, replaced: bool) -> Array | None:
        """Go back to the user's values. Returns those that a run had left, if any."""
        given, self.given = self.given, None
        self.edits += replaced
        if given is None or replaced:
            return None
        self.array[...] = given
        return self._left


_settings: WeakValueDictionary[int, Setting] = WeakValueDictionary()


def setting_of(holder: Any) -> Setting:
    """That of a constant or a function, in Python or in C++. Views of a function share one."""
    owner = holder.x if hasattr(holder, "x") else holder
    owner = getattr(owner, "_cpp_object", owner)
    return _settings.setdefault(id(owner), Setting(owner))


def read_by(forms: Sequence[ufl.Form], bcs: Iterable[fem.DirichletBC] = ()) -> list[Setting]:
    """Those of some forms and Dirichlet conditions."""
    holders = [c for form in forms if not form.empty() for c in form.constants()]
    holders += functions_of(forms)
    for bc in bcs:
        holders += bc.reads if isinstance(bc, Fixed) and bc.fill is not None else [bc.g]
    return unique(setting_of(holder) for holder in holders if not isinstance(holder, Size))


def update_ghosts(comm: MPI.Comm, settings: Sequence[Setting]) -> None:
    """Otherwise a solve might, which would pass for the work of ``before_step``. Collective."""
    for setting in (setting for setting in settings if setting.spread and comm.size > 1):
        setting.owner.scatter_forward()


def rewind(comm: MPI.Comm, settings: Sequence[Setting]) -> list[tuple[Setting, Array]]:
    """Go back to the user's values, and return those that runs had left. Collective."""
    update_ghosts(comm, settings)
    flags = np.array([(s.given is not None, s.replaced()) for s in settings], int).reshape(-1, 2)
    spread = np.array([setting.spread for setting in settings], dtype=bool)
    flags[spread] = comm.allreduce(flags[spread])
    left = []
    for setting, (held, replaced) in zip(settings, flags, strict=True):
        if held and setting.given is None:  # a run has changed only the parts of other ranks
            setting.put(None)
        left.append(setting.rewind(bool(replaced)))
    return [(s, values) for s, values in zip(settings, left, strict=True) if values is not None]


class Inheritance:
    """What other runs had left when a run was made. It starts from that, as a new loop would."""

    def __init__(self, comm: MPI.Comm, settings: Sequence[Setting]) -> None:
        self._comm, left = comm, rewind(comm, settings)
        self._found = [(s, values, s.array.copy(), s.edits) for s, values in left]
        for setting, values in left:
            setting.put(values)

    def __bool__(self) -> bool:
        return anywhere(self._comm, bool(self._found))

    def apply(self) -> None:
        """Set those that the user has not changed since. They must be rewound. Collective."""
        for entry in list(self._found):
            setting, values, given, edits = entry
            edited = setting.edits != edits or not np.array_equal(setting.array, given)
            if anywhere(self._comm, edited) if setting.spread else edited:
                self._found = [other for other in self._found if other is not entry]
            else:
                setting.array[...] = values


@contextmanager
def rewound(comm: MPI.Comm, settings: Sequence[Setting]) -> Iterator[None]:
    """Start from the user's values, and afterwards undo whatever has been set. Collective."""
    left = rewind(comm, settings)
    try:
        yield
    finally:
        for setting in settings:
            setting.rewind(False)
        for setting, values in left:
            setting.put(values)

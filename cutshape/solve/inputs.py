"""Noticing that the inputs of a computation have changed."""

from collections.abc import Callable, Iterable
from contextvars import ContextVar
from functools import wraps
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from cutshape.assembly.forms import cuts_of, unique
from cutshape.geometry.fields import CutField
from cutshape.parallel import anywhere

_looked_at: ContextVar[set[object] | None] = ContextVar("looked_at", default=None)


def undisturbed[**P, T](work: Callable[P, T]) -> Callable[P, T]:
    """Mark work during which the user can change nothing."""

    @wraps(work)
    def marked(*args: P.args, **kwargs: P.kwargs) -> T:
        outer = _looked_at.get()
        token = _looked_at.set(set() if outer is None else outer)
        try:
            return work(*args, **kwargs)
        finally:
            _looked_at.reset(token)

    return marked


def first_look(source: object) -> bool:
    """Whether a source of inputs is yet to be looked at. While `undisturbed`, once is enough."""
    seen = _looked_at.get()
    if seen is None:
        return True
    first = source not in seen
    seen.add(source)
    return first


def functions_of(forms: Iterable[ufl.Form]) -> list[fem.Function]:
    """The level sets and the user's functions that forms depend on."""
    return unique(
        function
        for form in forms
        if not form.empty()
        for function in (*(cut.phi for cut in cuts_of(form)), *form.coefficients())
        if not isinstance(function, CutField)
    )


class Inputs:
    """A copy of everything that some forms read, coordinates included, to compare with later.

    Args:
        comm: The ranks.
        forms: The forms.
        more: Functions that return further arrays to watch.
    """

    def __init__(self, comm: MPI.Comm, forms: list[ufl.Form], *more: Callable[[], Any]) -> None:
        self._comm, self._more = comm, more
        self._functions = functions_of(forms)
        self._constants = unique(c for form in forms if not form.empty() for c in form.constants())
        self._meshes = unique(m.ufl_cargo() for form in forms for m in form.ufl_domains())
        self._copies: list[Any] | None = None

    def _arrays(self) -> list[Any]:
        arrays = [f.x.array for f in self._functions] + [c.value for c in self._constants]
        arrays += [mesh.geometry.x for mesh in self._meshes]
        return arrays + [read() for read in self._more]

    def changed(self) -> bool:
        """Whether anything differs from when `remember` was called. Collective."""
        same = self._copies is not None and all(map(np.array_equal, self._arrays(), self._copies))
        return anywhere(self._comm, not same)

    def remember(self) -> None:
        """Take the copy."""
        self._copies = [np.array(array) for array in self._arrays()]

    def forget(self) -> None:
        """Count as changed until the next `remember`."""
        self._copies = None

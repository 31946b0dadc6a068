"""Eigenvalue problems."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, NoReturn

import numpy as np
import ufl
from dolfinx import fem

from cutshape.assembly.forms import check_form, joined, unique
from cutshape.derivatives.functional import Functional
from cutshape.eigen.body import Body, without_ghosts, without_springs
from cutshape.eigen.eigenvalue import Changes, Eigenvalue
from cutshape.eigen.pencil import Mass, Pencil, steady
from cutshape.eigen.spectrum import lowest
from cutshape.errors import InputError, SolveError
from cutshape.geometry.periodic import Periodic
from cutshape.parallel import largest, total
from cutshape.quadrature.rules import Array
from cutshape.solve.anchors import marks_of, with_springs
from cutshape.solve.blocks import applied, by_field, table_of
from cutshape.solve.inputs import Inputs
from cutshape.solve.operator import Operator
from cutshape.solve.problem import Problem
from cutshape.solve.solver import Solver
from cutshape.timing import counts

_SPARE = 3
"""How many more modes are found than asked for, so that an optimiser sees them coming."""
_MOST = 500
"""The greatest count. The work of a Krylov method grows with its square."""
_DIRECT_BELOW = {2: 1_000_000, 3: 100_000}
"""Up to this many unknowns a factorisation is the faster choice, as it serves dozens of loads."""


class EigenProblem(Problem):
    """The lowest modes of a(u, v) = lambda m(u, v), on whatever the level set is. Collective.

    For vibration, m is the mass and lambda the squared angular frequency. A free body has its
    rigid motions first, at zero. For buckling, m is minus the geometric stiffness, and lambda is
    a positive load factor. Loose pieces are left out of both forms.

    Args:
        a: A symmetric bilinear form that is never negative.
        m: A symmetric bilinear form on the same space.
        bcs: Dirichlet conditions. The modes are zero there, whatever their values.
        count: How many modes to find.
        problems: The problems whose solutions the forms read, in solving order.
        periodic: The faces on which the modes repeat.
        petsc_options: Options for PETSc's KSP, which solves with a.

    Attributes:
        modes: One function for each eigenvalue, scaled so that m(u, u) = 1.
    """

    def __init__(
        self,
        a: ufl.Form,
        m: ufl.Form,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        count: int,
        problems: Sequence[Problem] = (),
        periodic: Periodic | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        for name, form in (("a", a), ("m", m)):
            check_form(form, 2, name)
            if form.empty() or any(argument.part() is not None for argument in form.arguments()):
                raise InputError(
                    f"{name} must be one bilinear form that is not zero. For several fields, use "
                    "a mixed element."
                )
        if not isinstance(count, Integral) or isinstance(count, bool) or not 0 < count <= _MOST:
            raise InputError(f"count is a whole number from 1 to {_MOST}, not {count!r}.")
        space = a.arguments()[0].ufl_function_space()
        modes = [fem.Function(space, name=f"mode_{i}") for i in range(count)]
        self._build(a, m, modes, problems, bcs, periodic, petsc_options)
        self._origin.share(modes)

    def _build(
        self,
        a: ufl.Form,
        m: ufl.Form,
        modes: list[fem.Function],
        problems: Sequence[Problem],
        bcs: Sequence[fem.DirichletBC] | None,
        periodic: Periodic | None,
        petsc_options: Mapping[str, Any] | None,
    ) -> None:
        """The first mode is the unknown of a `Problem`."""
        super().__init__(modes[0], bcs, petsc_options, None, periodic)
        listed = problems if isinstance(problems, Sequence) else [problems]
        if not all(isinstance(p, Problem) and not isinstance(p, EigenProblem) for p in listed):
            raise InputError("problems must be a list of the problems whose states a and m read.")
        self.modes, self._problems, unknowns = modes, unique(listed), self._unknowns
        self._wanted = len(modes) + _SPARE
        self._a = with_springs(table_of(a, unknowns.spaces, "a")[0][0], unknowns)
        self._m, self._table = table_of(m, unknowns.spaces, "m")[0][0], [[self._a]]
        stiffness, mass = without_springs(self._a), without_ghosts(without_springs(self._m))
        if stiffness.empty() or mass.empty():
            raise InputError("a and m each need a term beside their ghost and isolated terms.")
        self._body = Body(stiffness, unknowns)
        self._pencil = self._body.restricted(stiffness), self._body.restricted(mass)
        self._masses = by_field([[self._pencil[1]]], unknowns)
        operator = Operator([[self._pencil[0]]], unknowns, self._options, self._prefix)
        operator.isolated = marks_of([self._a])
        self._define([joined(applied(form, modes[0]) for form in (self._a, self._m))], operator)
        self._inputs = Inputs(unknowns.comm, [self._a, self._m])
        self._values, self._vectors = np.zeros(0), list[Array]()
        self._functionals: dict[int, Functional] = {}

    @staticmethod
    def _into(modes: list[fem.Function], a: ufl.Form, m: ufl.Form, **rest: Any) -> EigenProblem:
        """A problem that solves for given functions."""
        result = object.__new__(EigenProblem)
        result._build(a, m, modes, **rest)
        return result

    @property
    def _name(self) -> str:
        return "the EigenProblem"

    @property
    def _states(self) -> list[fem.Function]:
        return self.modes

    @cached_property
    def _changes(self) -> Changes:
        return Changes(self, *self._pencil)

    def eigenvalue(self, i: int) -> Functional:
        """Eigenvalue ``i``, from 0 for the lowest. A repeated one counts as often as it occurs."""
        count = len(self.modes)
        if not isinstance(i, Integral) or not -count <= i < count:
            raise InputError(
                f"With count={count}, the eigenvalues are numbered from 0 to {count - 1}, so there "
                f"is no eigenvalue {i!r}."
            )
        index = int(i) % count
        if index not in self._functionals:
            self._functionals[index] = Functional._of(Eigenvalue(self, index))
        return self._functionals[index]

    def solve(self) -> list[fem.Function]:
        """Solve the ``problems`` and then this one, unless no input has changed. Collective.

        Returns:
            ``modes``.

        Raises:
            SolveError: If there are fewer than ``count`` modes to be had.
        """
        for problem in self._problems:
            problem.solve()
        if self._inputs.changed():
            self._inputs.forget()
            self._changes.forget()
            self._values, self._vectors = self._spectrum()
            counts["state solves"] += 1
            self._solved = True
            self._inputs.remember()
        for mode, vector in zip(self.modes, self._vectors, strict=False):
            self._unknowns.write(vector, [mode])
        return self.modes

    def _spectrum(self) -> tuple[Array, list[Array]]:
        unknowns, count = self._unknowns, len(self.modes)
        sizes = self._sizes_with_loose_pieces() if self._body.update() else None
        solver, mass = self._checked_solver(), Mass(unknowns, self._masses)
        if solver.direct_below is not _DIRECT_BELOW:  # it is a new one
            solver.direct_below = _DIRECT_BELOW
            steady(solver.system)
        pencil = Pencil(solver, mass, self._name)
        if name := pencil.lopsided():
            raise InputError(
                f"The form {name} of the EigenProblem is not symmetric, so its eigenvalues need "
                "not be real. Only symmetric forms are supported."
            )
        self._check_mass(solver, mass.sizes, mass.sizes if sizes is None else sizes)
        rigid = len(pencil.rigid)
        values, vectors = lowest(pencil, count - rigid, self._wanted - rigid, self._name)
        values, vectors = np.append(np.zeros(rigid), values), np.vstack([pencil.rigid, vectors])
        if not len(values):
            raise SolveError(
                "The EigenProblem has no positive eigenvalue: m is nowhere positive. In buckling, "
                "the structure is wholly in tension, or m lacks its minus sign."
            )
        if len(values) < count:
            raise SolveError(
                f"The EigenProblem has only {len(values)} finite positive eigenvalues, and count "
                f"is {count}. There are too few unknowns with a mass, or under compression."
            )
        modes = [self._signed(solver.system.expand(vector)) for vector in vectors]
        values = np.array([*map(self._changes.polished, values, modes)])
        return np.sort(values), [modes[i] for i in np.argsort(values, kind="stable")]

    def _signed(self, mode: Array) -> Array:
        """A mode whose largest entry is positive."""
        comm = self._unknowns.comm
        return mode if largest(comm, mode[mode > 0]) == largest(comm, mode) else -mode

    def _sizes_with_loose_pieces(self) -> Array:
        """The `Mass.sizes` of the whole design."""
        assert self._body.indicator is not None
        values = self._body.indicator.x.array
        kept, values[:] = values.copy(), 1
        try:
            return Mass(self._unknowns, self._masses).sizes
        finally:
            values[:] = kept

    def _check_mass(self, solver: Solver, kept: Array, whole: Array) -> None:
        """Complain of mass that moves with nothing, and note the share of it that is loose."""
        unknowns, comm = self._unknowns, self._unknowns.comm
        size = total(comm, whole[~unknowns.fixed])
        if size == 0:
            raise SolveError(
                "The form m of the EigenProblem is zero wherever a mode can move. If it reads a "
                "prestress, list the problem of that state in problems=[...], and check its load."
            )
        touched = solver.system.magnitudes(np.ones(len(kept))) > 0
        lost = total(comm, kept[~touched & ~unknowns.fixed])
        where = "the mass of the EigenProblem lies outside the phase of a, or on a loose piece"
        remedy = "Use the phase's own measures for m, or keep the region of the mass solid."
        if lost > (1 - 1e-12) * size:
            raise SolveError(f"All of {where}. {remedy}")
        # An optimiser's trial may cut a mass off. It reads that from the stranded share.
        if lost > 1e-9 * size and (whole is kept or not self._solved):
            warnings.warn(f"Part of {where}. {remedy}", RuntimeWarning, stacklevel=4)
        self._stranded = max(1 - total(comm, kept[touched & ~unknowns.fixed]) / size, 0.0)

    def _equations(self) -> NoReturn:
        raise InputError(
            "The modes of an EigenProblem are not differentiated, so a Functional that lists it in "
            "problems has a value but no gradient. Use its eigenvalue(i), which has one."
        )

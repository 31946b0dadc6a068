"""Solving for the modes of a pair of forms."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import ufl
from dolfinx import fem

from cutshape.assembly.forms import joined, unique
from cutshape.eigen.body import Body, without_ghosts, without_springs
from cutshape.eigen.changes import Changes
from cutshape.eigen.pencil import Mass, Pencil, steady
from cutshape.eigen.spectrum import lowest
from cutshape.errors import InputError, SolveError
from cutshape.geometry.periodic import Periodic
from cutshape.parallel import largest, total
from cutshape.quadrature.rules import Array
from cutshape.solve.anchors import marks_of, with_springs
from cutshape.solve.blocks import applied, by_field, table_of
from cutshape.solve.equations import Equations
from cutshape.solve.inputs import Inputs
from cutshape.solve.operator import Operator
from cutshape.solve.solver import Solver
from cutshape.timing import counts

_SPARE = 3
"""How many more modes are found than asked for, so that an optimiser sees them coming."""
_DIRECT_BELOW = {2: 1_000_000, 3: 100_000}
"""Up to this many unknowns a factorisation is the faster choice, as it serves dozens of loads."""


class Modal(Equations):
    """The core of an `EigenProblem`. Its unknown is the first of the given ``modes``."""

    def __init__(
        self,
        a: ufl.Form,
        m: ufl.Form,
        modes: list[fem.Function],
        problems: Sequence[Equations],
        bcs: Sequence[fem.DirichletBC] | None,
        periodic: Periodic | None,
        petsc_options: Mapping[str, Any] | None,
    ) -> None:
        super().__init__(modes[0], bcs, petsc_options, None, periodic)
        if not all(isinstance(p, Equations) and not isinstance(p, Modal) for p in problems):
            raise InputError("problems must be a list of the problems whose states a and m read.")
        self.modes: list[fem.Function] = modes
        self.problems, unknowns = unique(problems), self.unknowns
        self.wanted = len(modes) + _SPARE
        self.a = with_springs(table_of(a, unknowns.spaces, "a")[0][0], unknowns)
        self.m, self.table = table_of(m, unknowns.spaces, "m")[0][0], [[self.a]]
        stiffness, mass = without_springs(self.a), without_ghosts(without_springs(self.m))
        if stiffness.empty() or mass.empty():
            raise InputError("a and m each need a term beside their ghost and isolated terms.")
        self._body = Body(stiffness, unknowns)
        self._pencil = self._body.restricted(stiffness), self._body.restricted(mass)
        self._masses = by_field([[self._pencil[1]]], unknowns)
        operator = Operator([[self._pencil[0]]], unknowns, self.options, self.prefix)
        operator.isolated = marks_of([self.a])
        self.define([joined(applied(form, modes[0]) for form in (self.a, self.m))], operator)
        self.inputs = Inputs(unknowns.comm, [self.a, self.m])
        self.values, self.vectors = np.zeros(0), list[Array]()

    @property
    def name(self) -> str:
        return "the EigenProblem"

    @property
    def states(self) -> list[fem.Function]:
        return self.modes

    @cached_property
    def changes(self) -> Changes:
        return Changes(self.unknowns, self.problems, *self._pencil)

    def solve(self) -> list[fem.Function]:
        """Solve the earlier problems and then this one, if an input has changed. Collective."""
        for problem in self.problems:
            problem.update()
        if self.inputs.changed():
            self.inputs.forget()
            self.values, self.vectors = self._spectrum()
            self.changes.renew(self.values, self.vectors)
            counts["state solves"] += 1
            self.solved = True
            self.inputs.remember()
        for mode, vector in zip(self.modes, self.vectors, strict=False):
            self.unknowns.write(vector, [mode])
        return self.modes

    def _spectrum(self) -> tuple[Array, list[Array]]:
        unknowns, count = self.unknowns, len(self.modes)
        sizes = self._sizes_with_isolated_pieces() if self._body.update() else None
        solver, mass = self.checked_solver(), Mass(unknowns, self._masses)
        if solver.direct_below is not _DIRECT_BELOW:  # it is a new one
            solver.direct_below = _DIRECT_BELOW
            steady(solver.system)
        pencil = Pencil(solver, mass, self.name)
        if name := pencil.lopsided():
            raise InputError(
                f"The form {name} of the EigenProblem is not symmetric, so its eigenvalues need "
                "not be real. Only symmetric forms are supported."
            )
        self._check_mass(solver, mass.sizes, mass.sizes if sizes is None else sizes)
        rigid = len(pencil.rigid)
        values, vectors = lowest(pencil, count - rigid, self.wanted - rigid, self.name)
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
        values = np.array([*map(self.changes.polished, values, modes)])
        return np.sort(values), [modes[i] for i in np.argsort(values, kind="stable")]

    def _signed(self, mode: Array) -> Array:
        """A mode whose largest entry is positive."""
        comm = self.unknowns.comm
        return mode if largest(comm, mode[mode > 0]) == largest(comm, mode) else -mode

    def _sizes_with_isolated_pieces(self) -> Array:
        """The `Mass.sizes` of the whole design."""
        assert self._body.indicator is not None
        values = self._body.indicator.x.array
        retained, values[:] = values.copy(), 1
        try:
            return Mass(self.unknowns, self._masses).sizes
        finally:
            values[:] = retained

    def _check_mass(self, solver: Solver, retained: Array, whole: Array) -> None:
        """Complain of mass that moves with nothing, and note the share of it that is isolated."""
        unknowns, comm = self.unknowns, self.unknowns.comm
        size = total(comm, whole[~unknowns.fixed])
        if size == 0:
            raise SolveError(
                "The form m of the EigenProblem is zero wherever a mode can move. If it reads a "
                "prestress, list the problem of that state in problems=[...], and check its load."
            )
        touched = solver.system.magnitudes(np.ones(len(retained))) > 0
        lost = total(comm, retained[~touched & ~unknowns.fixed])
        where = "the mass of the EigenProblem lies outside the phase of a, or on an isolated piece"
        remedy = "Use the phase's own measures for m, or keep the region of the mass solid."
        if lost > (1 - 1e-12) * size:
            raise SolveError(f"All of {where}. {remedy}")
        # An optimiser's trial may cut a mass off. It reads that from the unsupported share.
        if lost > 1e-9 * size and (whole is retained or not self.solved):
            warnings.warn(f"Part of {where}. {remedy}", RuntimeWarning, stacklevel=5)
        self.unsupported = max(1 - total(comm, retained[touched & ~unknowns.fixed]) / size, 0.0)

    def augmented(self) -> NoReturn:
        raise InputError(
            "The modes of an EigenProblem are not differentiated, so a Functional that lists it in "
            "problems has a value but no gradient. Use its eigenvalue(i), which has one."
        )

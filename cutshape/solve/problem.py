"""What linear and nonlinear problems have in common."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cutshape.assembly.assemble import check_finite
from cutshape.errors import InputError, SolveError
from cutshape.parallel import anywhere, largest, total
from cutshape.quadrature.rules import Array
from cutshape.solve.inputs import Inputs
from cutshape.solve.operator import Operator
from cutshape.solve.solver import SINGULAR, Solver
from cutshape.solve.system import System
from cutshape.solve.unknowns import Unknowns
from cutshape.timing import counts

type Functions = fem.Function | Sequence[fem.Function]


class Problem:
    """Equations ``residual = 0``, one linear form for each unknown function."""

    _residual: list[ufl.Form]
    _table: list[list[ufl.Form]]
    """The blocks of the Jacobian."""
    _operator: Operator
    _inputs: Inputs

    def __init__(
        self,
        u: Functions,
        bcs: Sequence[fem.DirichletBC] | None,
        options: Mapping[str, Any] | None,
        prefix: str | None,
    ) -> None:
        functions = list(u) if isinstance(u, Sequence) else [u]
        for function in functions or [None]:
            if not isinstance(function, fem.Function) or len(function.function_space.component()):
                raise InputError(
                    "u must be a whole dolfinx.fem.Function, or a list of them for blocked forms; "
                    f"got {function!r:.60}."
                )
            function._cutshape_unknown = True
        if not isinstance(options, Mapping | None):
            raise InputError(f"petsc_options must be a dict, not {type(options).__name__}.")
        self._u = u
        self._unknowns = Unknowns(
            functions, [bcs] if isinstance(bcs, fem.DirichletBC) else bcs or ()
        )
        self._options = {key.lstrip("-"): value for key, value in (options or {}).items()}
        self._prefix = prefix or "cutshape_"
        self._stranded = 0.0
        self._solved = False

    @property
    def u(self) -> Functions:
        """The function, or the list of functions, that holds the solution."""
        return self._u

    @property
    def _name(self) -> str:
        names = ", ".join(repr(function.name) for function in self._unknowns.functions)
        prefix = "" if self._prefix == "cutshape_" else f" ({self._prefix})"
        return f"the {type(self).__name__} of {names}{prefix}"

    def _define(self, residual: list[ufl.Form], operator: Operator) -> None:
        self._residual, self._operator = residual, operator
        self._inputs = Inputs(self._unknowns.comm, residual, self._unknowns.prescribed)

    def solve(self) -> Functions:
        """Solve, unless no input has changed since the last solve. Collective.

        Unknowns that no integral touches are zero.

        Returns:
            ``u``.

        Raises:
            SolveError: If there is no solution to be had. ``u`` is then unchanged.
        """
        if self._inputs.changed():
            self._inputs.forget()  # a failure leaves no record of the last solve intact
            before = self._unknowns.read()
            try:
                self._unknowns.write(self._solution(before))
            except BaseException:
                for function, part in zip(
                    self._unknowns.functions, self._unknowns.parts(before), strict=True
                ):
                    function.x.array[:] = part
                raise
            counts["state solves"] += 1
            self._solved = True
            self._inputs.remember()
        return self._u

    def _solution(self, before: Array) -> Array:
        raise NotImplementedError

    def _checked_solver(self) -> Solver:
        solver = self._operator.solver()
        if solver.system.empty:
            raise SolveError(
                f"The matrix of {self._name} is zero: its phase is empty. Check the sign of the "
                "level set; cut.inside is where phi < 0."
            )
        if not self._operator.isolated and anywhere(self._unknowns.comm, solver.system.floating):
            raise SolveError(f"The matrix of {self._name} is singular: a piece floats. {SINGULAR}")
        return solver

    def _check_load(self, system: System, load: Array) -> None:
        """Complain of loads that act on nothing, and note the share that no support carries."""
        unknowns, comm = self._unknowns, self._unknowns.comm
        check_finite(comm, load, f"The load of {self._name}")
        size = np.zeros_like(load)
        size[unknowns.owned] = np.abs(load[unknowns.owned]) * ~unknowns.fixed[unknowns.owned]
        whole, lost = total(comm, size), total(comm, size[~system.free])
        if total(comm, size[system.floating]) > 1e-9 * whole:
            raise SolveError(
                f"A piece that floats in {self._name} carries a load, and its isolated term is "
                "missing there or lost in rounding. Check that bcs holds the piece at its anchors, "
                "and scale that term by the modulus over a length squared."
            )
        where = f"the load of {self._name} acts where its matrix has no unknowns, outside the phase"
        remedy = "Use the phase's own measures for the load, or keep the loaded region solid."
        if whole > 0 and lost == whole:
            raise SolveError(f"All of {where}. {remedy}")
        if lost > 1e-9 * whole:
            warnings.warn(f"Part of {where}. {remedy}", RuntimeWarning, stacklevel=4)
        adrift = ~system.free
        for indicator in self._operator.isolated:
            cells = np.flatnonzero(indicator.x.array[indicator.function_space.dofmap.list[:, 0]])
            for field in unknowns.fields:
                adrift[field.positions[field.space.dofmap.list[cells]]] = True
        self._stranded = total(comm, size[adrift]) / whole if whole else 0.0

    def _respond(self, load: Array, transpose: bool, guess: Array | None = None) -> Array:
        """Solve with the Jacobian at the solution, or with its transpose. Collective."""
        if largest(self._unknowns.comm, load) == 0:
            return self._unknowns.zeros()
        name = f"the {'adjoint' if transpose else 'tangent'} of {self._name}"
        check_finite(self._unknowns.comm, load, f"The load of {name}")
        solver = self._operator.solver()
        system = solver.system
        start = (
            None if guess is None else lambda: system.restrict(self._unknowns.extended(guess, 1))
        )
        return system.expand(solver.solve(system.restrict(load), name, start, transpose))

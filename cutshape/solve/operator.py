"""A bilinear form with its solver, kept up to date and shared between load cases."""

import hashlib
from collections.abc import Hashable
from weakref import WeakValueDictionary

import ufl

from cutshape.geometry.release import release_problems
from cutshape.parallel import anywhere
from cutshape.solve.anchors import marks_of, without_levels
from cutshape.solve.blocks import by_field
from cutshape.solve.inputs import Inputs
from cutshape.solve.mean import Mean
from cutshape.solve.recipes import Options
from cutshape.solve.solver import Solver
from cutshape.solve.system import System
from cutshape.solve.unknowns import Unknowns


class Operator:
    """Assembles and factorises again only when an input of the form has changed.

    Attributes:
        isolated: The indicators of floating pieces that the form holds.
        mean: The mass matrix that fixes a null space.
    """

    def __init__(
        self, table: list[list[ufl.Form]], unknowns: Unknowns, options: Options, prefix: str
    ) -> None:
        release_problems()
        self._table, self._unknowns = table, unknowns
        self._options, self._prefix = options, prefix
        forms = [form for row in table for form in row]
        self.isolated = marks_of(forms)
        self._forms = by_field([[*map(without_levels, row)] for row in table], unknowns)
        self.mean = Mean(unknowns, self._forms)
        self._inputs = Inputs(unknowns.comm, forms)
        self._solver: Solver | None = None

    def solver(self) -> Solver:
        """The solver for the current inputs. Collective."""
        if self._solver is None or self._inputs.changed():
            if self._solver is not None:
                self._solver.destroy()
                self._solver = None
            singular = self._options.get("mat_mumps_icntl_24")  # the user asks for null pivots
            absolute = "ksp_atol" in self._options  # which is in the user's units
            mean = None if singular else self.mean
            system = System(self._unknowns, self._forms, mean, balance=not absolute)
            self._solver = Solver(system, self._options, self._prefix)
            self._inputs.remember()
        return self._solver


_operators: WeakValueDictionary[Hashable, Operator] = WeakValueDictionary()


def shared_operator(
    table: list[list[ufl.Form]], unknowns: Unknowns, options: Options, prefix: str
) -> Operator:
    """The operator of any live problem with the same matrix, or else a new one. Collective."""
    forms = tuple(None if form.empty() else _identity(form) for row in table for form in row)
    fixed = hashlib.sha256(unknowns.fixed.tobytes()).digest()
    key: tuple[Hashable, ...]
    key = (forms, tuple(unknowns.comm.allgather(fixed)), repr(sorted(options.items())), prefix)
    key = (*key, id(unknowns.periodic))
    found = _operators.get(key)
    if anywhere(unknowns.comm, found is None) or found is None:
        found = _operators[key] = Operator(table, unknowns, options, prefix)
    return found


def _identity(form: ufl.Form) -> Hashable:
    spaces = (argument.ufl_function_space() for argument in form.arguments())
    domains = (integral.subdomain_data() for integral in form.integrals())
    holders = (*spaces, *domains, *form.coefficients(), *form.constants())
    return form.signature(), tuple(map(id, holders))

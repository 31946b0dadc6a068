"""Problems in time."""

from collections.abc import Callable, Sequence
from typing import Any

import ufl
from dolfinx import fem

from cutshape.assembly.submeshes import EntityMaps, keep_maps
from cutshape.derivatives.functional import Functional, functional_of
from cutshape.errors import InputError
from cutshape.facade import core, core_of
from cutshape.solve.equations import Equations, Functions
from cutshape.solve.problem import Problem, equations_of
from cutshape.transient.integral import Steps, TransientIntegral

type Level = Sequence[fem.Function | None]


class TransientProblem(Problem[Steps]):
    """Repeat a problem, copying its solution into ``previous`` after each step. Collective.

    Step :math:`k` solves :math:`F_k(u_k, u_{k-1}; v) = 0`, in whatever scheme you write.

    Listed in the ``problems`` of a `Functional`, it gives the final state. `sum` adds a form over
    the steps. Gradients are those of the scheme itself, by its discrete adjoint.

    Args:
        step: A `LinearProblem` or a `NonlinearProblem`, whose forms read ``previous``.
        previous: A function, or a list with one, or None, for each unknown or each field of a
            mixed one. A list of such lists holds several steps, newest first. Every run starts
            from the values that they have now.
        steps: How many steps to take.
        before_step: It is called with k, from 0, before each step, and may set constants,
            functions and Dirichlet values. Every run starts from the values that you gave those.
            It is called again, with no solve, to see whether a run is still up to date.

    Example:
        >>> old, dt = fem.Function(V), 0.1
        >>> a = u * v / dt * solid.dx + physics.heat_conduction(u, v, solid)
        >>> step = cutshape.LinearProblem(a, (old / dt + 1) * v * solid.dx, u=uh)  # du/dt = 1
        >>> run = cutshape.TransientProblem(step, previous=old, steps=5)
        >>> round(cutshape.Functional(uh * cut.dGamma, problems=[run]).value(), 6)
        0.5
    """

    def __init__(
        self,
        step: Problem,
        *,
        previous: fem.Function | Level | Sequence[Level],
        steps: int,
        before_step: Callable[[int], Any] | None = None,
    ) -> None:
        super().__init__(Steps(core_of(step, Equations), previous, steps, before_step))

    def solve(self) -> Functions:
        """Run all the steps, unless no input has changed since the last run. Collective.

        Afterwards ``previous`` holds a copy of the final state, and whatever ``before_step`` sets
        has its values of the last step, as after a loop.

        Returns:
            ``u``, the final state.

        Raises:
            SolveError: If a step has no solution. Everything is then as it was before the call.

        Example:
            >>> old = fem.Function(V)
            >>> step = cutshape.LinearProblem(u * v * ufl.dx, (old + 1) * v * ufl.dx)
            >>> integral(cutshape.TransientProblem(step, previous=old, steps=3).solve() * ufl.dx)
            3.0
        """
        return core(self).solve()

    def sum(
        self, form: ufl.Form, problems: Sequence[Problem] = (), *, entity_maps: EntityMaps = None
    ) -> Functional:
        r"""The functional that adds a form over the steps. For an integral in time, put dt in it.

        That is :math:`\sum_k j_k(u_k, u_{k-1})`.

        At each step the form reads that step's solution, the ``previous`` state that the step
        began with, and what ``before_step`` set for it.

        Args:
            form: A UFL form with no test or trial function.
            problems: Those to solve before this one, whose solutions the step or the form reads.
            entity_maps: Those of any submeshes that the form reads, as in DOLFINx.

        Example:
            >>> old = fem.Function(V)
            >>> step = cutshape.LinearProblem(u * v * ufl.dx, (old + 1) * v * ufl.dx, u=uh)
            >>> run = cutshape.TransientProblem(step, previous=old, steps=3)
            >>> round(run.sum(uh * solid.dx).value(), 6)  # (1 + 2 + 3) * 0.6
            3.6
        """
        keep_maps(form, entity_maps)
        listed, run = equations_of(problems), core(self)
        if run in listed[:-1]:
            raise InputError(
                f"The problems of a sum are solved before the steps, so none can follow "
                f"{run.name}. To solve one at every step, make it a block of the step."
            )
        return functional_of(TransientIntegral(form, [*listed, run], summed=True))

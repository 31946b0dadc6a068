"""The problems that users write."""

from collections.abc import Mapping, Sequence
from typing import Any

from dolfinx import fem

from cutshape.assembly.submeshes import EntityMaps, keep_maps
from cutshape.facade import Facade, core, core_of
from cutshape.geometry.periodic import Periodic
from cutshape.solve.equations import Equations, Functions
from cutshape.solve.linear import LinearEquations
from cutshape.solve.nonlinear import NonlinearEquations


class Problem[E: Equations](Facade[E]):
    """What a `Functional` may list among its ``problems``."""

    def __init__(self, equations: E) -> None:
        super().__init__(equations)
        # Only if need be, since such a circle keeps a dropped factorisation until a collection.
        if not type(self).__module__.startswith("cutshape."):
            equations.extended = self

    @property
    def u(self) -> Functions:
        """The function, or the list of functions, that holds the solution."""
        return core(self).u

    def solve(self) -> Functions:
        """Solve, unless no input has changed since the last solve. Collective.

        Unknowns that no integral touches are zero.

        Returns:
            ``u``.

        Raises:
            SolveError: If there is no solution to be had. ``u`` is then unchanged.

        Example:
            >>> state = cutshape.LinearProblem(u * v * ufl.dx, x[0] * v * ufl.dx, u=uh)
            >>> state.solve() is uh, integral(uh * cut.dGamma)
            (True, 0.6)
        """
        return core(self).solve()


class LinearProblem(Problem[LinearEquations]):
    """Find :math:`u` with :math:`a(u, v) = L(v)` for all :math:`v`, on the current cut. Collective.

    Problems with the same ``a``, Dirichlet dofs and options share one matrix and one solver.

    Args:
        a: A bilinear form, or a list of lists of blocks in which None stands for zero.
        L: A linear form, or a list of blocks.
        u: The function that receives the solution, or a list of them. Made if not given.
        bcs: Dirichlet conditions. They apply wherever the phase reaches their dofs.
        periodic: The faces on which the unknowns repeat. A Dirichlet value holds at its images.
        petsc_options: Options for PETSc's KSP. They override the automatic choice.
        petsc_options_prefix: The prefix under which PETSc's command-line options apply.
        entity_maps: Those of any submeshes that the forms read, as in DOLFINx.

    Example:
        >>> a, bcs = physics.heat_conduction(u, v, solid), [cutshape.fixed(V, wall)]
        >>> state = cutshape.LinearProblem(a, v * solid.dx, u=uh, bcs=bcs)
        >>> integral(state.solve() * solid.dx)  # u = 0.6 x - x**2 / 2
        0.072
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        u: Functions | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        periodic: Periodic | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        entity_maps: EntityMaps = None,
    ) -> None:
        keep_maps([a, L], entity_maps)
        settings = bcs, periodic, petsc_options, petsc_options_prefix
        super().__init__(LinearEquations(a, L, u, *settings))


class NonlinearProblem(Problem[NonlinearEquations]):
    r"""Find :math:`u` with :math:`F(u; v) = 0` for all :math:`v`, on the current cut. Collective.

    Newton's method, :math:`F'(u; \delta, v) = -F(u; v)`, starts from the last solution, continued
    into any cells that the phase has gained. It takes full steps, and if those fail it tries again
    with a line search. After that, unless an iteration limit is given, the load is applied in
    increments from the values that ``u`` had before the first solve.

    Args:
        F: A linear form, or a list of blocks.
        u: The unknown function, or a list of them.
        bcs: Dirichlet conditions. They apply wherever the phase reaches their dofs.
        periodic: The faces on which the unknowns repeat. A Dirichlet value holds at its images.
        petsc_options: Options for PETSc's SNES and KSP. They override the automatic choice.
        petsc_options_prefix: The prefix under which PETSc's command-line options apply.
        entity_maps: Those of any submeshes that the forms read, as in DOLFINx.

    Example:
        >>> F = physics.heat_conduction(uh, v, solid) + (uh**3 + uh - 10) * v * solid.dx
        >>> integral(cutshape.NonlinearProblem(F, uh).solve() * cut.dGamma)  # 2**3 + 2 = 10
        2.0
    """

    def __init__(
        self,
        F: Any,
        u: Functions,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        periodic: Periodic | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        entity_maps: EntityMaps = None,
    ) -> None:
        keep_maps(F, entity_maps)
        settings = bcs, periodic, petsc_options, petsc_options_prefix
        super().__init__(NonlinearEquations(F, u, *settings))


def equations_of(problems: Any) -> list[Any]:
    """The cores of a user's problem, or list of them. Anything else stays, to be refused."""
    listed = problems if isinstance(problems, Sequence) else [problems]
    return [core_of(problem, Equations) for problem in listed]

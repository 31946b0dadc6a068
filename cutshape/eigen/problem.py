"""Eigenvalue problems."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import ufl
from dolfinx import fem

from cutshape.assembly.forms import check_form
from cutshape.derivatives.functional import Functional, functional_of
from cutshape.eigen.eigenvalue import Eigenvalue
from cutshape.eigen.modal import Modal
from cutshape.errors import InputError
from cutshape.facade import core
from cutshape.geometry.periodic import Periodic
from cutshape.solve.problem import Problem, equations_of

_MOST = 500
"""The greatest count. The work of a Krylov method grows with its square."""


class EigenProblem(Problem[Modal]):
    r"""The lowest modes of :math:`a(u, v) = \lambda \, m(u, v)`, on the current cut. Collective.

    For vibration, m is the mass and :math:`\lambda` the squared angular frequency. A free body has
    its rigid motions first, at zero. For buckling, m is minus the geometric stiffness, and
    :math:`\lambda` is a positive load factor. Isolated pieces are left out of both forms.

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

    Example:
        >>> a, m = physics.heat_conduction(u, v, solid), u * v * solid.dx
        >>> rod = cutshape.EigenProblem(a, m, bcs=[cutshape.fixed(V, wall)], count=2)
        >>> round(rod.eigenvalue(0).value() ** 0.5, 3)  # pi / (2 * 0.6)
        2.618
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
        super().__init__(Modal(a, m, modes, equations_of(problems), bcs, periodic, petsc_options))
        core(self).origin.share(modes)
        self.modes: list[fem.Function] = modes
        self._functionals: dict[int, Functional] = {}

    def eigenvalue(self, i: int) -> Functional:
        r"""Eigenvalue ``i``, from 0 for the lowest. A repeated one counts as often as it occurs.

        For a simple one, :math:`\lambda' = a'(u, u) - \lambda \, m'(u, u)` with its mode :math:`u`.

        Example:
            >>> a, m = physics.heat_conduction(u, v, solid), u * v * solid.dx
            >>> free = cutshape.EigenProblem(a, m, count=2)
            >>> round(free.eigenvalue(1).value(), 2)  # pi**2, after the constant mode
            9.87
        """
        count = len(self.modes)
        if not isinstance(i, Integral) or not -count <= i < count:
            raise InputError(
                f"With count={count}, the eigenvalues are numbered from 0 to {count - 1}, so there "
                f"is no eigenvalue {i!r}."
            )
        index = int(i) % count
        if index not in self._functionals:
            self._functionals[index] = functional_of(Eigenvalue(core(self), index))
        return self._functionals[index]

    def solve(self) -> list[fem.Function]:
        """Solve the ``problems`` and then this one, unless no input has changed. Collective.

        Returns:
            ``modes``.

        Raises:
            SolveError: If there are fewer than ``count`` modes to be had.

        Example:
            >>> a, m = physics.heat_conduction(u, v, solid), u * v * solid.dx
            >>> rod = cutshape.EigenProblem(a, m, bcs=[cutshape.fixed(V, wall)], count=1)
            >>> (mode,) = rod.solve()
            >>> integral(mode**2 * solid.dx)
            1.0
        """
        return core(self).solve()

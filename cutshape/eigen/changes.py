"""The derivatives of eigenvalues.

For modes of unit mass, the pencil changes by D_ij = a'(u_i, u_j) - lambda m'(u_i, u_j), with the
modes held fixed. D_ii is the derivative of a simple eigenvalue, and the eigenvalues of D are
those of a repeated one. States that the forms read pass their share on through their adjoints.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from cutshape.assembly.assemble import assemble_scalar
from cutshape.assembly.forms import joined
from cutshape.derivatives.lagrangian import integral_of
from cutshape.quadrature.rules import Array
from cutshape.solve.blocks import applied
from cutshape.solve.equations import Equations
from cutshape.solve.origins import frozen_copy
from cutshape.solve.unknowns import Unknowns


class Changes:
    """The entries of D, each computed once for a solution. Collective."""

    def __init__(
        self, unknowns: Unknowns, earlier: Sequence[Equations], a: ufl.Form, m: ufl.Form
    ) -> None:
        self._unknowns, mode = unknowns, unknowns.functions[0]
        self._pair = left, right = frozen_copy(mode), frozen_copy(mode)
        self._value = fem.Constant(mode.function_space.mesh, 0.0)
        form = joined(applied(applied(f, left), right) for f in (a, -self._value * m))
        self._lagrangian = integral_of(form, earlier)
        self.renew(np.zeros(0), [])

    def renew(self, values: Array, vectors: list[Array]) -> None:
        """Take a new solution: the eigenvalues, and the dofs of their modes."""
        self._values, self._vectors = values, vectors
        self._known: dict[tuple[int, int, fem.Function], Array] = {}

    def polished(self, value: float, mode: Array) -> float:
        """The Rayleigh quotient by the forms. The matrices lose digits in slender parts."""
        if value == 0:
            return 0.0
        self._hold(value, [mode, mode])
        return value + assemble_scalar(self._lagrangian.form)

    def _hold(self, value: float, modes: list[Array]) -> None:
        self._value.value = value
        for function, mode in zip(self._pair, modes, strict=True):
            self._unknowns.write(mode, [function])

    def entry(self, i: int, j: int, wrt: fem.Function) -> Array:
        """D_ij for each dof of ``wrt``."""
        key = (min(i, j), max(i, j), wrt)
        if key not in self._known:
            if self._values[[i, j]].min() == 0:  # a rigid motion stays one
                return np.zeros_like(wrt.x.array)
            self._hold(self._values[[i, j]].mean(), [self._vectors[k] for k in (i, j)])
            self._known[key] = np.array(self._lagrangian.gradient(wrt).array)
        return self._known[key]

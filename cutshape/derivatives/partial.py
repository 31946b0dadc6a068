"""Partial derivatives of a form, through its integrands and through the cut."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, la

from cutshape.assembly.assemble import add_vector, check_finite, new_vector, prepared
from cutshape.assembly.forms import derivative, joined
from cutshape.geometry.grid import accumulate
from cutshape.geometry.weights import Weights
from cutshape.quadrature.rules import Array
from cutshape.timing import timed


def slope(form: ufl.Form, function: fem.Function) -> ufl.Form:
    """The derivative of a scalar form with respect to a function, as a linear form."""
    return derivative(form, function, ufl.TestFunction(function.function_space))


def like(function: fem.Function) -> fem.Function:
    """A function to hold a change, or an adjoint, of another."""
    return fem.Function(function.function_space, new_vector(function.function_space), "change")


def cotangent(weights: Weights, form: ufl.Form) -> Array:
    """The `slope` of a form with respect to weights, assembled, shape (simplices, size)."""
    return weights.load(add_vector(np.zeros(len(weights.x.array)), form))


class Partial:
    """The derivative of a scalar form with respect to ``wrt``, all other functions held fixed.

    If ``wrt`` is a level set, JAX carries the derivative through the weights of its cuts.
    """

    def __init__(self, form: ufl.Form, wrt: fem.Function) -> None:
        self.wrt, self._form = wrt, form
        self.by_weights = {
            weights: slope(form, weights)
            for weights in (() if form.empty() else form.coefficients())
            if isinstance(weights, Weights) and weights.follows(wrt)
        }

    @cached_property
    def direct(self) -> ufl.Form:
        """The derivative through the integrands."""
        return slope(self._form, self.wrt)

    @timed("derivatives")
    def gradient(self, assembled: dict[fem.Function, Array] | None = None) -> la.Vector:
        """The gradient. Collective.

        Args:
            assembled: This rank's part of `direct`, under ``wrt``, and of each of `by_weights`.
        """
        vector = new_vector(self.wrt.function_space)
        if assembled is None:
            add_vector(vector.array, self.direct)
        else:
            vector.array[:] = assembled[self.wrt]
        for weights, form in self.by_weights.items():
            back = weights.load(assembled[weights]) if assembled else cotangent(weights, form)
            for vertices, slopes in weights.pulled(back, self.wrt):
                _add(vector, vertices, slopes)
        check_finite(self.wrt.function_space.mesh.comm, vector.array, "A gradient")
        return accumulate(vector)

    @cached_property
    def moves(self) -> dict[fem.Function, fem.Function]:
        """For ``wrt`` and each of its weights, a function that holds its change."""
        return {f: like(f) for f in (self.wrt, *self.by_weights)}

    @timed("derivatives")
    def move(self, direction: Array) -> None:
        """Fill `moves` for a change of ``wrt``, given with its ghosts. Collective."""
        self.moves[self.wrt].x.array[:] = direction
        for weights, form in self.by_weights.items():
            if not form.empty():
                prepared(form).refresh()
            pushed = weights.rule.push(weights.support()[2], direction[weights.vertices()])
            weights.store(self.moves[weights].x.array, pushed)

    @timed("derivatives")
    def curvature(self) -> la.Vector:
        """What the weights' own curvature adds to a Hessian action along `moves`. Collective."""
        direction = self.moves[self.wrt].x.array
        vector = new_vector(self.wrt.function_space)
        for weights, form in self.by_weights.items():
            back, vertices = cotangent(weights, form), weights.vertices()
            bent = weights.rule.curvature(weights.support()[2], back, direction[vertices])
            _add(vector, vertices, bent)
        return accumulate(vector)


def along(form: ufl.Form, moves: dict[fem.Function, fem.Function]) -> ufl.Form:
    """The directional derivative of a form when several of its functions change."""
    return joined(derivative(form, function, change) for function, change in moves.items())


def _add(vector: la.Vector, vertices: np.ndarray, values: Array) -> None:
    vector.array[:] += np.bincount(vertices.ravel(), values.ravel(), len(vector.array))

"""A solved design, as a method sees it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cutshape.errors import InputError, SolveError
from cutshape.facade import Facade, core
from cutshape.optimise.acceptance import ISOLATING, LOST_SUPPORT
from cutshape.optimise.model import Model, Point
from cutshape.optimise.mover import Mover
from cutshape.optimise.sizes import Sizes
from cutshape.parallel import anywhere, largest
from cutshape.quadrature.rules import Array

MET = 5e-3
"""The share of its bound by which a constraint may be missed, outside `NullSpace`."""


@dataclass(frozen=True)
class Site:
    """A point, and the run that it belongs to: the core of an `Iterate`. Collective."""

    model: Model
    sizes: Sizes
    mover: Mover
    point: Point

    def occupy(self) -> None:
        """Put the design and its states back into the model, if a trial has taken their place."""
        if anywhere(self.model.comm, self.model.values != self.point.phi):
            self.model.restore(self.point)

    @cached_property
    def gradients(self) -> Array:
        """As `Model.gradients`."""
        self.occupy()
        return self.model.gradients()

    @cached_property
    def tangent(self) -> Any:
        """The projection of a speed on what the rules of shape allow."""
        self.occupy()
        return self.model.shaping.tangent(self.point.phi, self.model.kept.any)

    def nodal(self, values: ArrayLike, what: str) -> Array:
        """A user's nodal values, with the ghosts of their owners."""
        array = np.asarray(values, dtype=float)
        fits = array.shape == self.point.phi.shape
        if anywhere(self.model.comm, not (fits and np.isfinite(array).all())):
            raise InputError(f"{what} must have a finite value for each vertex, as phi has.")
        return array


class Iterate(Facade[Site]):
    r"""A design whose states are solved. `Method.advance` gets one, and returns one. Collective.

    It offers :math:`J`, the rows :math:`c_i`, their gradients, and trials :math:`\phi - d`.

    Arrays of nodal values have an entry for each vertex on this rank, ghosts included. Those of
    several level sets are joined into one array. Each bound of a constraint is one *row*.

    Example:
        >>> class Probe(cutshape.NullSpace):
        ...     def advance(self, iterate, state):
        ...         speed = iterate.speed(iterate.gradient)
        ...         shift = 0.1 * speed / iterate.cells(speed)
        ...         fall = iterate.objective - iterate.moved(shift).objective
        ...         ratio = fall / iterate.dot(iterate.gradient, shift)
        ...         return cutshape.Outcome(None, reason=f"{ratio:.1f} of the predicted fall")
        >>> area = cutshape.Functional(1 * solid.dx)
        >>> cutshape.Optimiser(area, phi, method=Probe(), verbose=False).run().reason
        '1.0 of the predicted fall'
    """

    @property
    def objective(self) -> float:
        """The objective."""
        return core(self).point.objective

    @property
    def excess(self) -> Array:
        """How far each row is past its bound.

        That is the value less an upper bound or a target, or a lower bound less the value.
        A `maximum` or an eigenvalue under a bound has a row for each of its smooth branches.
        """
        return core(self).point.excess.copy()

    @property
    def equality(self) -> NDArray[np.bool_]:
        """Which rows need an excess of zero. The others need one of zero or less."""
        return core(self).model.equality.copy()

    @property
    def feasible(self) -> bool:
        """Whether every row is met to 0.5% of its bound.

        For that, a bound counts as 1 to 10 times what moving the interface by a cell can change.
        """
        model, excess = core(self).model, core(self).point.excess
        if not model.violation(excess).any():
            return True
        per_cell = model.per_cell(core(self).gradients[model.terms :])
        scales = np.clip(np.abs(model.bound), per_cell, 10 * per_cell)
        return bool((model.violation(excess) <= MET * scales).all())

    @property
    def phi(self) -> Array:
        """The nodal values of the level set."""
        return core(self).point.phi.copy()

    @property
    def gradient(self) -> Array:
        """That of the objective by the nodal values; for a `maximum`, of its greatest term."""
        return np.array(core(self).gradients[core(self).point.terms.argmax()])

    @property
    def jacobian(self) -> Array:
        """The gradient of each row's excess, shape (rows, vertices)."""
        return np.array(core(self).gradients[core(self).model.terms :])

    def speed(self, gradient: ArrayLike) -> Array:
        """The smooth outward speed along which a function with that gradient falls fastest.

        It is zero on the kept regions, and keeps to the rules of shape.

        Example:
            >>> class Probe(cutshape.NullSpace):
            ...     def advance(self, iterate, state):
            ...         print(iterate.speed(iterate.gradient).mean() < 0)  # the solid recedes
            ...         return cutshape.Outcome(None, reason="it only looks")
            >>> area = cutshape.Functional(1 * solid.dx)
            >>> result = cutshape.Optimiser(area, phi, method=Probe(), verbose=False).run()
            True
        """
        site = core(self)
        given, tangent = site.nodal(gradient, "A gradient"), site.tangent
        site.occupy()
        return np.asarray(tangent(site.mover.speed(tangent.transposed(given))))

    def dot(self, left: ArrayLike, right: ArrayLike) -> Any:
        r""":math:`\sum_i a_i b_i` over the vertices of all ranks. Rows of arrays give a matrix.

        Example:
            >>> class Probe(cutshape.NullSpace):
            ...     def advance(self, iterate, state):
            ...         print(round(iterate.dot(iterate.gradient, np.ones_like(iterate.phi)), 6))
            ...         return cutshape.Outcome(None, reason="it only looks")
            >>> area = cutshape.Functional(1 * solid.dx)
            >>> result = cutshape.Optimiser(area, phi, method=Probe(), verbose=False).run()
            -1.0
        """
        return core(self).model.products(np.asarray(left), np.asarray(right))

    def cells(self, shift: ArrayLike) -> float:
        r""":math:`\max_i |d_i| / h_i` over all ranks: the length of a shift, in local cells.

        Example:
            >>> class Probe(cutshape.NullSpace):
            ...     def advance(self, iterate, state):
            ...         speed = iterate.speed(iterate.gradient)
            ...         print(round(iterate.cells(0.5 * speed / iterate.cells(speed)), 6))
            ...         return cutshape.Outcome(None, reason="it only looks")
            >>> area = cutshape.Functional(1 * solid.dx)
            >>> result = cutshape.Optimiser(area, phi, method=Probe(), verbose=False).run()
            0.5
        """
        model = core(self).model
        return largest(model.comm, core(self).nodal(shift, "A shift") / model.h)

    def moved(self, shift: ArrayLike) -> Iterate:
        """A trial: the interface moves outwards by nodal distances, and the states are solved.

        To first order, a function with the gradient ``g`` falls by ``dot(g, shift)``. The level
        set is reinitialised, and returned to the kept regions and the rules of shape. This
        iterate stays as it is.

        Raises:
            SolveError: If the trial cannot be solved, or cuts a load off from its supports.

        Example:
            >>> class Probe(cutshape.NullSpace):
            ...     def advance(self, iterate, state):
            ...         print(round(iterate.moved(np.full_like(iterate.phi, 0.02)).objective, 6))
            ...         return cutshape.Outcome(None, reason="it only looks")
            >>> area = cutshape.Functional(1 * solid.dx)
            >>> result = cutshape.Optimiser(area, phi, method=Probe(), verbose=False).run()
            0.62
        """
        site = core(self)
        model, point = site.model, site.point
        model.restore(point)
        site.mover.step(
            point.phi, model.grid.shared(site.nodal(shift, "A shift")), self.cells(shift)
        )
        trial = model.evaluate()
        if (trial.unsupported > point.unsupported + LOST_SUPPORT).any():
            raise SolveError(f"The trial is refused: {ISOLATING}. Take a shorter step.")
        return Iterate(replace(site, point=trial))

"""The null-space step: steepest descent under the linearised constraints."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import lsq_linear

from cutshape.optimise.model import Model, Point
from cutshape.parallel import largest
from cutshape.quadrature.rules import Array

_RESTORING = 0.5
"""The share of a step that may go towards meeting the constraints."""
PACE = 0.04
"""The share of the solid that one step may add or remove. Any faster, and members cannot adapt."""
_SPREAD = 2.5
"""Speeds above this many times the root mean square are cut back."""
_STRETCH = 30.0
"""The most that a step is lengthened when the constraints cancel much of the gradient."""
_ALIKE = 1e-12
"""The squared relative difference below which two gradients differ by rounding alone."""


@dataclass(frozen=True)
class Plan:
    """A step, before it is tried.

    Attributes:
        step: Its length, in cells.
        shift: How far the interface moves outwards at each vertex.
        low: The least shift that the least sizes allow.
        high: The greatest.
        weights: The factors of the objective's terms and of each row in the Lagrangian.
        excess: The excess that each row is to have, or for an idle inequality, not to pass.
    """

    step: float
    shift: Array
    low: Array
    high: Array
    weights: Array
    excess: Array


class Direction:
    """Shifts of the interface that lower the objective and approach the constraints.

    A shift is ``t g_0 + sum nu_i g_i``, with g the extended gradients. The multipliers nu solve
    the dual of the linearised problem, in which an inequality that is not in the way gets zero
    (Feppon, Allaire and Dapogny 2020). The terms of a maximum share t among them in the same way.

    Args:
        model: The problem.
        gradients: Of the objective's terms, then of each row, shape (terms + rows, vertices).
        speeds: Their extensions.
        point: The current design.
        volume: That of its solid.
        growth: The gradient of that volume.
    """

    def __init__(
        self,
        model: Model,
        gradients: Array,
        speeds: Array,
        point: Point,
        volume: float,
        growth: Array,
    ) -> None:
        self._model, self.gradients, self._excess = model, gradients, point.excess
        self._terms, self._rows = point.terms, slice(model.terms, None)
        self._speeds, self._gram = speeds, model.products(gradients, speeds)
        sizes = np.maximum(model.per_cell(gradients), 1e-300)
        self.per_cell = sizes[self._rows]
        self._weight = (np.abs(gradients) / sizes[:, None]).sum(axis=0) * model.h
        self._near = self._weight > 0
        self._volume, self._growth = volume, growth

    def restoring(self, excess: Array) -> Array:
        """The shortest shift that takes an excess off each row."""
        rows = self._rows
        nu = _multipliers(self._gram[rows, rows], excess, self._model.equality)
        return np.asarray(nu @ self._speeds[rows])

    def plan(self, step: float, carried: Array, margin: Array, low: Array, high: Array) -> Plan:
        """A shift of at most ``step`` cells.

        Args:
            step: The length of the step.
            carried: A shift to add before the constraints are applied, such as the momentum.
            margin: How far inside its bound each row should stay.
            low: The least shift at each vertex.
            high: The greatest.
        """
        model, speeds, gram = self._model, self._speeds, self._gram
        excess, k = self._excess, model.terms
        needed = np.where(model.equality, excess, np.maximum(excess, 0))
        restoring = self.restoring(excess)
        pace = abs(model.products(self._growth, restoring)) / (PACE * self._volume)
        share = 1 / max(1.0, self._size(restoring) / (_RESTORING * step), pace)
        wanted = excess - (1 - share) * needed + margin

        sizes = (self._size(speeds[i]) for i in np.argsort(-self._terms, kind="stable"))
        descent = next(filter(None, sizes), 0.0)
        t = step / descent if descent else 0.0
        for _ in range(4):
            # Which inequalities are in the way depends on t, and t on what they leave of g_0.
            mu = self._shares(t, np.append(self._terms, excess - needed))
            free = mu @ speeds[:k] + self.restoring(excess - needed - gram[k:, :k] @ mu)
            t *= min(step / max(self._size(free), 1e-300), _STRETCH)
            t = min(t, _STRETCH * step / descent) if descent else 0.0

        goals = np.append(self._terms, wanted)
        mu = self._shares(t, goals - model.products(self.gradients, carried))
        pull = mu @ speeds[:k] + carried
        left = wanted - model.products(self.gradients[k:], pull)
        nu = _multipliers(gram[k:, k:], left, model.equality)
        for _ in range(8):
            raw = pull + nu @ speeds[k:]
            shift = np.clip(np.clip(raw, -step * model.h, step * model.h), low, high)
            missing = wanted - model.products(self.gradients[k:], shift)
            if k > 1:
                terms = self._terms - model.products(self.gradients[:k], shift)
                change = self._shares(t, gram @ np.append(mu, nu) + np.append(terms, missing)) - mu
                mu, pull = mu + change, pull + change @ speeds[:k]
                missing -= gram[k:, :k] @ change
            nu = _multipliers(gram[k:, k:], gram[k:, k:] @ nu + missing, model.equality)
        return Plan(step, shift, low, high, np.append(mu, nu), self._excess - wanted)

    def _shares(self, t: float, goals: Array) -> Array:
        """The multipliers of the terms, which add up to t, given their values and the rows' aims.

        The greatest term leads, and the others are constraints that must not pass it. If they
        take more than t between them, the leader ends below them, and the next one leads.
        """
        model, gram, mu = self._model, self._gram, np.zeros(self._model.terms)
        lead, *others = np.argsort(-goals[: model.terms], kind="stable")
        while others:
            basis = np.eye(len(gram))[[*others, *range(model.terms, len(gram))]]
            basis[: len(others), lead] = -1
            reduced = basis @ gram @ basis.T
            alike = np.flatnonzero(np.diag(reduced)[: len(others)] < _ALIKE * gram[lead, lead])
            reduced[alike, alike] = 0
            equality = np.append([False] * len(others), model.equality)
            found = _multipliers(reduced, basis @ (goals - t * gram[:, lead]), equality)
            if found[: len(others)].sum() <= t:
                mu[others] = found[: len(others)]
                break
            lead, *others = others
        mu[lead] = t - mu.sum()
        return mu

    def _size(self, shift: Array) -> float:
        """The length of a shift in cells, leaving aside peaks such as those at sharp corners."""
        model, cells = self._model, shift / self._model.h
        mean = model.products(self._weight, cells**2) / max(
            model.products(self._weight, self._near.astype(float)), 1e-300
        )
        return min(largest(model.comm, cells[self._near]), _SPREAD * float(np.sqrt(mean)))


def _multipliers(gram: Array, wanted: Array, equality: NDArray[np.bool_]) -> Array:
    """Minimise nu.G.nu / 2 - nu.wanted, with nu >= 0 for inequalities."""
    nu, norms = np.zeros(len(wanted)), np.sqrt(np.maximum(np.diag(gram), 0))
    live = norms > 0
    if live.any():
        norms = norms[live]
        scaled = gram[np.ix_(live, live)] / np.outer(norms, norms)
        values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
        roots = np.sqrt(np.maximum(values, 1e-8))
        target = vectors.T @ (wanted[live] / norms) / roots
        size = np.abs(target).max() or 1.0
        bounds = (np.where(equality[live], -np.inf, 0.0), np.inf)
        fit = lsq_linear(roots[:, None] * vectors.T, target / size, bounds, "bvls", tol=1e-14)
        nu[live] = fit.x * size / norms
    return nu

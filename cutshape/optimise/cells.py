"""The design of a periodic cell: which faces it repeats on, and where its first holes are."""

import warnings
from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh
from scipy.special import expit, logit

from cutshape.derivatives.functional import Functional
from cutshape.errors import InputError
from cutshape.facade import core
from cutshape.geometry.grid import Grid
from cutshape.geometry.periodic import Periodic
from cutshape.optimise.model import Model
from cutshape.parallel import largest, total
from cutshape.quadrature.rules import Array

_CONTRAST = 2.0
"""The typical change of the log-odds of a first density, from a wall to a hole."""
_RIPPLE = 0.3
"""That by the waves, as a share of it."""


def periodic_of(
    mesh: Mesh, rules: Sequence[Any], functionals: Sequence[Functional]
) -> Periodic | None:
    """All the shifts of the rules and of the problems, if there are any. Collective."""
    given = [rule for rule in rules if isinstance(rule, Periodic)]
    if any(rule.mesh.ufl_domain() != mesh.ufl_domain() for rule in given):
        raise InputError("The Periodic in rules is of another mesh than phi.")
    result = None
    for rule in given:
        result = _joined(result, rule)
    for problem in (problem for functional in functionals for problem in core(functional).problems):
        if (
            own := problem.unknowns.periodic
        ) is not None and own.mesh.ufl_domain() == mesh.ufl_domain():
            before, result = result, _joined(result, own)
            if result is not before:
                warnings.warn(
                    f"rules lacks the {own} of {problem.name}. The design is kept periodic all "
                    "the same, since the solve would glue faces that do not fit. List it in rules.",
                    stacklevel=3,
                )
    return result


def _joined(first: Periodic | None, second: Periodic) -> Periodic:
    if first is None:
        return second
    if core(first).covers(core(second)):
        return first
    shifts = np.unique(np.vstack([first.shifts, second.shifts]), axis=0)
    return second if core(second).covers(core(first)) else Periodic(first.mesh, shifts)


def uneven(model: Model, densities: Array | float) -> Array | float:
    """A first density for a uniform one: itself, unless the design is periodic. Collective.

    In a cell, every gradient at a uniform density is uniform, and for the bulk modulus that is even
    a local optimum. So the density gathers in walls around one hole in each period. Straight walls
    are a saddle of Poisson's ratio, and so long waves with unrelated phases bend them.
    """
    design, grid = model.design, model.design.base
    if grid.periodic is None:
        return densities
    middle = np.append(grid.box.mean(axis=0), 1)
    for shaper in model.shaping.shapers:  # or else the mean of the images would be even again
        middle = np.mean(shaper.motions, axis=0) @ middle
    step = core(grid.periodic).basis(1.0)[0] / len(design)
    holes = [tuple(middle[:-1] + k * step) for k in range(len(design))]
    each = [grid.cache.once(("walls", hole), partial(_walls, grid, hole)) for hole in holes]
    return np.asarray(expit(logit(densities) + _CONTRAST * design.joined(each)))


def _walls(grid: Grid, hole: Sequence[float]) -> Array:
    """A field of unit variance that is highest halfway between the images of a point."""
    basis = core(grid.periodic).basis(float(np.ptp(grid.box, axis=0).max()))
    lengths = np.linalg.norm(basis, axis=1)
    # A period of a few cells has no room for a hole, and is there to make the design a prism.
    roomy = lengths > 3 * largest(grid.comm, grid.spacing)
    roomy |= ~roomy.any()
    places = ((grid.points - hole) @ np.linalg.inv(basis) % 1)[:, roomy]
    corners = np.array(list(np.ndindex(*[2] * places.shape[1])))
    squares = [(((places - c) @ (basis / lengths[:, None])[roomy]) ** 2).sum(1) for c in corners]
    nearest, second = np.sort(squares, axis=0)[:2]

    waves = np.array(list(np.ndindex(*[5] * places.shape[1]))) - 2
    waves = waves[: len(waves) // 2]
    waves = waves[(waves**2).sum(axis=1) <= 5]
    phases = np.sqrt(2) * np.arange(1, len(waves) + 1) ** 2
    ripple = sum(np.cos(2 * np.pi * (places @ k + t)) for k, t in zip(waves, phases, strict=True))
    return _standard(grid, nearest - second) + _RIPPLE * _standard(grid, ripple)


def _standard(grid: Grid, values: Any) -> Array:
    """Periodic values less their mean, over their standard deviation."""
    values, volumes = grid.shared(values), grid.volumes[: grid.num_vertices]
    volumes = volumes / total(grid.comm, volumes)
    values -= total(grid.comm, volumes * values[: len(volumes)])
    return values / (total(grid.comm, volumes * values[: len(volumes)] ** 2) ** 0.5 or 1.0)


def hole_distances(grid: Grid, spacing: float, shift: float) -> tuple[Array, float]:
    """The distance to a staggered lattice that repeats with the cell, and its true spacing."""
    basis = core(grid.periodic).basis(spacing)
    lengths = np.linalg.norm(basis, axis=1)
    counts = np.maximum(np.round(lengths / spacing), 1)
    basis = basis / counts[:, None]
    places = (grid.points - grid.box.mean(axis=0)) @ np.linalg.inv(basis)
    places[:, 0] += shift
    distances = np.full(len(places), np.inf)
    for stagger, corner in product((0, 0.5), np.ndindex(*[2] * grid.dim)):
        offsets = ((places + stagger) % 1 - corner) @ basis
        distances = np.minimum(distances, np.linalg.norm(offsets, axis=1))
    return grid.shared(distances), min(spacing, float((lengths / counts).max()))

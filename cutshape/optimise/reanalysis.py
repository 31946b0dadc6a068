"""The value of a design on a finer mesh."""

from collections.abc import Callable, Sequence
from typing import Any, overload

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from cutshape import limits
from cutshape.derivatives.functional import Functional
from cutshape.errors import InputError
from cutshape.facade import core
from cutshape.geometry.grid import Grid
from cutshape.levelset.part import grid_of
from cutshape.optimise.design import listed_level_sets
from cutshape.parallel import together
from cutshape.rewrite.nesting import Nesting
from cutshape.rewrite.refinement import Refinement

type LevelSets = fem.Function | Sequence[fem.Function]

_BYTES_PER_CELL = {2: 400, 3: 500}
"""Less than any re-analysis needs for each cell of the finest mesh."""


@overload
def reanalyse(
    build: Functional | Callable[..., Functional],
    phi: LevelSets,
    *,
    refinements: int = 2,
    tags: Sequence[mesh.MeshTags] = (),
) -> float: ...


@overload
def reanalyse(
    build: Sequence[Functional], phi: LevelSets, *, refinements: int = 2
) -> list[float]: ...


def reanalyse(
    build: Any, phi: LevelSets, *, refinements: int = 2, tags: Sequence[mesh.MeshTags] = ()
) -> float | list[float]:
    r"""Evaluate the very same shape on a uniformly refined mesh. Collective.

    It gives :math:`J_{h / 2^k}(\phi)` after :math:`k` refinements, where a run reports :math:`J_h`.

    A coarse mesh makes a design too stiff, above all where a gap is thinner than a cell.

    Args:
        build: A functional, or a list of them, for which a list of values is returned. Their
            problems move to the finer mesh, with their data interpolated. Or a function that
            takes a level set, then the ``tags``, and sets a functional up on that mesh.
        phi: The design: a level set, or a list of them.
        refinements: How many times to halve every edge.
        tags: Cell or facet tags to carry over to the refined mesh, for a function.

    Example:
        >>> a, bcs = physics.heat_conduction(u, v, solid), [cutshape.fixed(V, wall)]
        >>> state = cutshape.LinearProblem(a, v * solid.dx, u=uh, bcs=bcs)
        >>> heat = cutshape.Functional(uh * solid.dx, problems=[state])
        >>> round(cutshape.reanalyse(heat, phi, refinements=1), 6)  # 0.6**3 / 3
        0.072
    """
    level_sets = listed_level_sets(phi)
    grid = grid_of(level_sets[0])
    check_refinements(grid, refinements)
    carried = [tags] if isinstance(tags, mesh.MeshTags) else list(tags)
    if not all(isinstance(t, mesh.MeshTags) and t.dim >= grid.dim - 1 for t in carried):
        raise InputError("tags must be a list of MeshTags on cells or facets.")
    if any(t.topology is not grid.mesh.topology._cpp_object for t in carried):
        raise InputError("tags must belong to the mesh of phi.")
    functionals = [] if callable(build) else list(build) if isinstance(build, Sequence) else [build]
    for functional in functionals:
        if not isinstance(functional, Functional):
            raise InputError(
                "reanalyse takes a Functional, a list of them, or a function that builds one, "
                f"not {type(functional).__name__}."
            )
        _check_dependence(functional, level_sets)

    for _ in range(refinements):
        refinement = Refinement(Nesting(grid_of(level_sets[0])))
        level_sets = [*map(refinement.function, level_sets)]
        functionals = refinement.functionals(functionals)
        carried = [refinement.tags(t) for t in carried]
    if callable(build):
        functionals = [build(level_sets if isinstance(phi, Sequence) else level_sets[0], *carried)]
        if not isinstance(functionals[0], Functional):
            kind = type(functionals[0]).__name__
            raise InputError(f"build must return a Functional, not {kind}.")
        _check_dependence(functionals[0], level_sets)
    values = [functional.value() for functional in functionals]
    return values if isinstance(build, Sequence) else values[0]


def _check_dependence(functional: Functional, level_sets: list[fem.Function]) -> None:
    core(functional).depending_on(next(filter(core(functional).reading, level_sets), level_sets[0]))


def check_refinements(grid: Grid, refinements: int) -> None:
    """Refuse a refined mesh that is past the limit, or that cannot fit in memory. Collective."""
    if not isinstance(refinements, int | np.integer) or refinements < 0:
        raise InputError(f"refinements is a whole number from 0, not {refinements!r}.")
    if not refinements:
        return
    comm, counted = grid.comm, min(int(refinements), 20)
    cells = grid.mesh.topology.index_map(grid.dim).size_global << grid.dim * counted
    claim = (
        f"With refinements={refinements}, the mesh would have{' over' * (counted < refinements)}"
    )
    remedy = "Ask for fewer refinements, or use more ranks."
    what = f"cells ({cells:.1e}) on {comm.size} rank{'s' * (comm.size > 1)}".replace("e+0", "e")
    limits.check(cells, limits.REFINED_CELLS * comm.size, what, claim, remedy)
    machine = MPI.Get_processor_name()
    sharing = comm.allgather(machine).count(machine)
    with together(comm, "Measuring the memory", InputError):
        needed = _BYTES_PER_CELL[grid.dim] * cells // comm.size
        limits.check_memory(needed, f"{claim} {cells:,} {what}", remedy, sharing)

"""The problem on one mesh of a run, and the step to the next finer one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from cutshape.derivatives.functional import Functional
from cutshape.errors import InputError
from cutshape.geometry.domains import selection_of, sides_of
from cutshape.geometry.periodic import Periodic
from cutshape.geometry.regions import Region
from cutshape.manufacturing import Rule
from cutshape.optimise.constraint import Constraint
from cutshape.optimise.design import Design
from cutshape.optimise.kept import Kept, Mask
from cutshape.optimise.method import Method
from cutshape.optimise.model import Effort, Model
from cutshape.optimise.reanalysis import check_refinements
from cutshape.optimise.sizes import Sizes
from cutshape.optimise.stages import Stages
from cutshape.parallel import anywhere
from cutshape.quadrature.rules import Array
from cutshape.rewrite import movable
from cutshape.rewrite.counterparts import counterpart
from cutshape.rewrite.nesting import Nesting
from cutshape.rewrite.refinement import Refinement
from cutshape.shaping.stacked import shaping_of
from cutshape.timing import timed

_BAND = 2
"""Through how many layers of cells beyond a phase the edges are halved. One holds the interface."""


@dataclass(frozen=True)
class Task:
    """What a user asks for, as far as that belongs to a mesh."""

    objective: Functional
    level_sets: list[fem.Function]
    constraints: list[Constraint]
    keep_solid: Any
    keep_void: Any
    periodic: Periodic | None

    def moved(self, refinement: Refinement) -> "Task":
        """The same on a finer mesh. Collective."""
        level_sets = [*map(refinement.function, self.level_sets)]
        functionals = [self.objective, *(c.functional for c in self.constraints)]
        objective, *bounded = refinement.functionals(functionals)
        pairs = zip(self.constraints, bounded, strict=True)
        constraints = [replace(constraint, functional=f) for constraint, f in pairs]
        kept = [_kept(refinement, region) for region in (self.keep_solid, self.keep_void)]
        periodic = refinement.periodic(self.periodic)
        return Task(objective, level_sets, constraints, kept[0], kept[1], periodic)


class MeshLevel:
    """One mesh of a run, with the problem and its stages. Every method is collective.

    Attributes:
        refinements: How many have led to this mesh.
        left: How many are yet to come.
    """

    def __init__(
        self, task: Task, rules: Sequence[Rule], method: Method, layout: bool | None, left: int
    ) -> None:
        design = Design.of(task.level_sets, task.periodic)
        check_refinements(design.base, left)
        self.rules, self.method, self._layout = rules, method, layout
        self.refinements, self.left = 0, int(left)
        self._set_up(task, design, Kept.of(design, task.keep_solid, task.keep_void), Effort())
        if left:
            movable.check(self.model.functionals, design.base.mesh)

    def _set_up(self, task: Task, design: Design, kept: Kept, effort: Effort) -> None:
        shaping = shaping_of(design.grid, self.rules)
        self.model = Model(task.objective, design, task.constraints, kept, shaping, effort)
        sizes = Sizes(self.model, self.rules, self.left)
        self.stages = Stages(self.model, sizes, self.method, self._layout)
        self.task, self.kept = task, kept

    @property
    def cells(self) -> int:
        """How many the mesh has."""
        grid = self.model.design.base
        return int(grid.mesh.topology.index_map(grid.dim).size_global)

    @timed("refinement", nested=False)
    def finer(self, split: Mask | None = None) -> "MeshLevel":
        """The next mesh, whose phi holds the same shape. ``split`` is that of `Nesting`."""
        grid = self.model.design.base.plain
        return _Finer(self, Nesting(grid, _in_use(self.model) if split is None else split))

    def follow(self) -> bool:
        """Take over what the user has changed on the first mesh. Returns whether there was any."""
        return False

    def check_left_alone(self) -> None:
        """Refuse a new design on a mesh that the run has left."""

    def stored(self) -> list[tuple[Design, dict[str, Array]]]:
        """What a checkpoint needs of each coarser mesh."""
        return []

    def level_sets(self, given: Any) -> Any:
        """Those of this mesh, in the form in which the user gave them."""
        return given

    def final(self, item: Any) -> Any:
        """What an object of the first mesh has become on this one."""
        return item


class _Finer(MeshLevel):
    def __init__(self, coarser: MeshLevel, nesting: Nesting) -> None:
        self._coarser, self._nesting, self._left_with = (
            coarser,
            nesting,
            coarser.model.values.copy(),
        )
        self.rules, self.method, self._layout = coarser.rules, coarser.method, False
        self.refinements, self.left = coarser.refinements + 1, coarser.left - 1
        self._move(Refinement(nesting))

    def _move(self, refinement: Refinement) -> None:
        old = self._coarser.model
        task = self._coarser.task.moved(refinement)
        design = Design.of(task.level_sets, task.periodic)
        solid, void = (
            design.joined([self._nesting.nodal(1.0 * part) > 0.75 for part in old.design.parts(m)])
            for m in (self._coarser.kept.solid, self._coarser.kept.void)
        )
        kept = Kept.of(design, task.keep_solid, task.keep_void, strict=False)  # they may touch
        # A marker of a curved face misses the new vertices, which lie on its chords.
        rim = design.grid.on_boundary & ~kept.any
        kept = kept.enlarged(design.grid, kept.solid | solid & rim, kept.void | void & rim)
        self._set_up(task, design, kept, old.effort)
        self.stages.check()
        self._refinement = refinement
        old.remember()

    def follow(self) -> bool:
        moved, old = self._coarser.follow(), self._coarser.model
        if not moved and not old.changed():
            return False
        self._nesting.follow()
        functions = (*old.design.functions, *old.states)
        self._move(Refinement(self._nesting, [(f, self._refinement.twin(f)) for f in functions]))
        return True

    def check_left_alone(self) -> None:
        self._coarser.check_left_alone()
        design = self._coarser.model.design
        design.read()
        if anywhere(design.grid.comm, design.values != self._left_with):
            raise InputError(
                "phi has changed since the run went on to a finer mesh, where it no longer holds "
                "the design. Put its values back, or start a new Optimiser from it."
            )

    def stored(self) -> list[tuple[Design, dict[str, Array]]]:
        design, split = self._coarser.model.design, np.asarray(self._nesting.split, dtype=float)
        fields = {"phi": self._left_with, "split": design.repeated(split)}
        return [*self._coarser.stored(), (design, fields)]

    def level_sets(self, given: Any) -> Any:
        functions = list(self.task.level_sets)
        return functions if isinstance(given, list | tuple) else functions[0]

    def final(self, item: Any) -> Any:
        if isinstance(item, Functional):
            self.follow()
        return counterpart(self._refinement, self._coarser.final(item))


def _kept(refinement: Refinement, given: Any) -> Any:
    """A kept region on the finer mesh. Shapes and markers hold on any."""
    if given is None or callable(given):
        return given
    if isinstance(given, Mapping):
        return {refinement.function(phi): _kept(refinement, own) for phi, own in given.items()}
    if isinstance(given, Region):
        return refinement.region(given)
    if isinstance(given, list | tuple) and any(callable(i) or isinstance(i, Region) for i in given):
        return [_kept(refinement, item) for item in given]
    return refinement.cells(np.ravel(given).astype(np.int32))


def _in_use(model: Model) -> Mask:
    """The vertices of the design and of each phase that a problem is solved in, and a band."""
    grid = model.design.base.plain
    used = np.any(model.design.parts(model.values < 0), axis=0)
    forms = [form for problem in model.problems for row in problem.table for form in row]
    for term in (term for form in forms for term in form.integrals_by_type("cell")):
        if (selection := selection_of(term)) is None or selection.role == "whole":
            within = np.ones(len(grid.spacing), dtype=bool)
            for cut, inside in sides_of(term):
                within &= (cut.phi.x.array < 0) == inside
            used |= within
    for _ in range(_BAND):
        used = grid.around(used)
    return np.asarray(used | (model.grid.periodic is not None))  # opposite faces must match

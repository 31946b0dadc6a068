"""A problem on a finer mesh. Its forms compile to the same kernels."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.typing import NDArray
from ufl.algorithms import extract_type

from cutshape.assembly.assemble import new_vector
from cutshape.assembly.forms import unique
from cutshape.derivatives.functional import Functional
from cutshape.derivatives.lagrangian import Lagrangian
from cutshape.facade import core
from cutshape.geometry.cut import Cut, Phase, phase_of
from cutshape.geometry.domains import Domains
from cutshape.geometry.fields import CutField, scale_of
from cutshape.geometry.grid import Grid
from cutshape.geometry.overlap import Overlap
from cutshape.geometry.periodic import Periodic
from cutshape.geometry.pieces import Isolated
from cutshape.geometry.regions import Region, region
from cutshape.geometry.source import Side, SingleCut, Source
from cutshape.geometry.subdomain import Subdomain, interface_within
from cutshape.geometry.weights import Weights
from cutshape.rewrite import movable
from cutshape.rewrite.copies import Copy, dictate
from cutshape.rewrite.nesting import Nesting
from cutshape.rewrite.rewriter import Rewriter
from cutshape.solve.equations import Equations
from cutshape.solve.fixed import Fixed
from cutshape.solve.unknowns import Unknowns
from cutshape.transient.integral import Steps, TransientIntegral, runs_in
from cutshape.transient.run import Run
from cutshape.transient.settings import read_by, setting_of


class Refinement(Rewriter):
    """Moves spaces, data, measures and Dirichlet conditions to a finer mesh. Collective.

    Data is interpolated, so a level set describes the very same shape.

    Args:
        nesting: The two meshes.
        known: Functions that have been moved before, each with its twin, which stays as it is.
    """

    def __init__(self, nesting: Nesting, known: Iterable[tuple[fem.Function, Any]] = ()) -> None:
        self._nesting, self.coarse, self._mesh = nesting, nesting.coarse, nesting.fine.mesh
        self._made: dict[Hashable, tuple[Any, Any]] = {}
        self._copies: list[Copy] = []
        self._problems: dict[Equations, Any] = {}
        for old, new in known:
            self._made[id(old), None] = old, new
            self._made[id(old.function_space), None] = old.function_space, new.function_space

    def problems(self) -> dict[Equations, Any]:
        return self._problems

    def functionals(self, functionals: Sequence[Functional]) -> list[Functional]:
        """What a run sets at each step is copied as well."""
        timed = [
            i for f in functionals for i in core(f).integrals if isinstance(i, TransientIntegral)
        ]
        runs = unique(run for f in functionals for run in runs_in(core(f).problems))
        runs = [run for run in runs if run not in self._problems]
        for run in (run for run in runs if run.schedule.before_step is not None):
            next((i.sweep for i in timed if run in i.problems), run).solve()
        with ExitStack() as stack:
            for run in runs:
                stack.enter_context(run.schedule.rewound())
            result = super().functionals(functionals)
        for run in runs:
            dictate(run, self._problems[run], self._copies)
        return result

    def run(self, old: Run, step: Equations) -> Run:
        with old.at_start():
            for function in old.states:
                self._fill(function, self.function(function))
        previous = [[f if f is None else self.function(f) for f in row] for row in old.levels.table]
        return Steps(step, previous, old.steps, None)

    def _once[T](self, old: Any, make: Callable[[], T], detail: Hashable = None) -> T:
        if (id(old), detail) not in self._made:
            self._made[id(old), detail] = (old, make())  # holding it keeps its id unique
        result: T = self._made[id(old), detail][1]
        return result

    def function(self, old: fem.Function) -> fem.Function:
        """A function on the fine mesh."""

        def make() -> fem.Function:
            movable.check_function(old)
            whole = old.collapse() if len(old.function_space.component()) else old
            new = fem.Function(self._space(whole.function_space), name=old.name)
            self._fill(whole, new)
            self._copies.append(
                Copy([setting_of(old)], setting_of(new), lambda: self._fill(old, new))
            )
            return new

        return self._once(old, make)

    def _fill(self, old: fem.Function, new: fem.Function) -> None:
        whole = old.collapse() if len(old.function_space.component()) else old
        new.x.array[:] = 0
        self._nesting.interpolate(whole, new)

    def _constant(self, old: fem.Constant) -> fem.Constant:
        new = fem.Constant(self._mesh, np.array(old.value))
        self._copies.append(
            Copy([setting_of(old)], setting_of(new), lambda: np.copyto(new.value, old.value))
        )
        return new

    def _value(self, bc: fem.DirichletBC, old: fem.FunctionSpace, new: fem.Function) -> None:
        """Interpolate the values of a Dirichlet condition."""
        given = fem.Function(old, new_vector(old))
        bc.set(given.x.array)
        given.x.scatter_forward()
        new.x.array[:] = 0
        self._nesting.interpolate(given, new)

    def unknown(self, function: fem.Function) -> fem.Function:
        return self.function(function)

    def twin(self, old: fem.Function) -> fem.Function | None:
        """What a function, or a view of part of one, has become, if it has been moved."""
        for whole, new in self._made.values():
            same = isinstance(whole, fem.Function) and whole.x._cpp_object is old.x._cpp_object
            if same and not len(whole.function_space.component()):
                return reduce(fem.Function.sub, old.function_space.component(), new)
        return None

    def phase(self, old: Phase) -> Phase:
        """A phase on the fine mesh."""
        return phase_of(self._common(core(old).sides))

    def tags(self, old: mesh.MeshTags) -> mesh.MeshTags:
        """Tags on the fine mesh."""
        return self._nesting.tags(old)

    def scalar(self, integral: Lagrangian) -> ufl.Form:
        return self._form(integral.form)

    def equation(self, form: ufl.Form, problem: Equations) -> ufl.Form:
        return self._form(form)

    def periodic(self, old: Periodic | None) -> Periodic | None:
        return None if old is None else self._once(old, lambda: Periodic(self._mesh, old.shifts))

    def conditions(self, problem: Equations) -> list[fem.DirichletBC]:
        old, bcs = problem.unknowns, []
        new = Unknowns([self.function(function) for function in old.functions], ())
        for index, bc in old.bcs:
            marked, held = old.zeros(), new.zeros()
            old.parts(marked)[index][bc.dof_indices()[0]] = 1
            old.gathered(marked)
            part = self.region(bc.region) if isinstance(bc, Fixed) else None
            for coarse, fine in zip(old.fields, new.fields, strict=True):
                if coarse.function == index:
                    mask = marked[coarse.positions] > 0
                    held[fine.positions] = self._nesting.held(coarse.space, fine.space, mask)
                    if part is not None:  # not the edges that only join its vertices
                        nodes = fem.locate_dofs_topological(fine.space, part.dim, part.indices)
                        held[np.delete(fine.positions, nodes, axis=0)] = 0
            value = fem.Function(new.spaces[index])
            fill = partial(self._value, bc, old.spaces[index], value)
            fill()
            self._copies.append(Copy(read_by([], [bc]), setting_of(value), fill))
            dofs = np.flatnonzero(new.parts(held)[index]).astype(np.int32)
            moved = fem.dirichletbc(value, [dofs, dofs], new.spaces[index])
            bcs.append(moved if part is None else Fixed(moved, part))
        return bcs

    def region(self, old: Region) -> Region:
        """A region on the fine mesh."""
        found = partial(self._nesting.entities, old.dim, old.indices)
        return self._once(old, lambda: region(self._mesh, old.dim, found()))

    def cells(self, old: NDArray[np.int32]) -> NDArray[np.int32]:
        """The local cells that lie in some of the coarse mesh."""
        return self._nesting.entities(self.coarse.dim, old)

    def _space(self, old: fem.FunctionSpace) -> fem.FunctionSpace:
        movable.check_space(old, self.coarse.mesh)
        if Grid.serves(old):  # that of a level set, whose zeros must stay zeros
            return self._nesting.space
        return self._once(old, lambda: fem.functionspace(self._mesh, old.ufl_element()))

    def cut(self, old: SingleCut) -> Cut:
        """A cut of the fine mesh."""
        cut = self._once(old, lambda: Cut(self.function(old.phi)))
        core(cut).order = old.order
        return cut

    def _common(self, sides: Iterable[Side]) -> Subdomain:
        return Subdomain.common([(core(self.cut(cut)), inside) for cut, inside in sides])

    def _source(self, old: Source) -> Source:
        if not isinstance(old, Overlap):
            return core(self.cut(old.cuts[0]))
        phase = self._common((old.bounded or old).common)
        if old.interface is None:
            return phase.source
        return interface_within(core(self.cut(old.interface)), phase)

    def _field(self, old: CutField) -> fem.Function:
        cut = self._source(old.source)
        if isinstance(old, Weights):
            return cut.field(type(old), *old.settings)
        if isinstance(old, Isolated):
            marks = fem.Function(old.sides[0][0].phi.function_space)
            marks.x.array[:] = old.anchors
            phase = Subdomain(cut, old.inside)
            return phase.isolated(self.function(marks).x.array > 0.75, old.role)
        return scale_of(cut.cuts[0])

    def terminal(self, old: Any) -> Any:
        """A function, a constant, an argument or a geometric quantity on the fine mesh."""
        if isinstance(old, CutField):
            return self._once(old, lambda: self._field(old))
        if isinstance(old, fem.Function):
            return self.function(old)
        if isinstance(old, fem.Constant):
            return self._once(old, lambda: self._constant(old))
        if isinstance(old, ufl.Argument):
            return ufl.Argument(self._space(old.ufl_function_space()), old.number(), old.part())
        return type(old)(self._mesh.ufl_domain())

    def _form(self, form: ufl.Form) -> ufl.Form:
        if form.empty():
            return form
        geometry = sorted(extract_type(form, ufl.classes.GeometricQuantity), key=str)
        terminals = (*form.coefficients(), *form.constants(), *form.arguments(), *geometry)
        mapping = {old: self.terminal(old) for old in terminals}
        return ufl.Form(
            [
                ufl.classes.Integral(
                    ufl.replace(term.integrand(), mapping),
                    term.integral_type(),
                    self._mesh.ufl_domain(),
                    *self._entities(term),
                )
                for term in form.integrals()
            ]
        )

    def _entities(self, term: ufl.classes.Integral) -> tuple[Any, Any, Any]:
        """The subdomain id, the metadata and the subdomain data of an integral."""
        data, tag, metadata = term.subdomain_data(), term.subdomain_id(), term.metadata()
        if isinstance(data, Domains):
            selection = data.selections[tag]
            if selection.tags is not None:
                selection = replace(selection, tags=self._tagged(selection.tags, selection.ids))
                selection = replace(selection, ids=(1,))
            domains = Domains.of(self._source(data.cut), term.integral_type())
            return domains.add(selection), metadata, domains
        if tag == "everywhere":
            return tag, metadata, None
        if not isinstance(data, mesh.MeshTags):
            data = self._once(data, lambda: self._listed(term), (term.integral_type(), tag))
        return 1, metadata, self._tagged(data, (tag,))

    def _tagged(self, tags: mesh.MeshTags, ids: tuple[int, ...]) -> mesh.MeshTags:
        """The children of the entities that have some tags, with the tag 1."""
        found = np.unique(np.concatenate([tags.find(tag) for tag in ids]))
        return self._once(
            tags, lambda: self.tags(mesh.meshtags(self.coarse.mesh, tags.dim, found, 1)), ids
        )

    def _listed(self, term: ufl.classes.Integral) -> mesh.MeshTags:
        """Tags for subdomain data that is a list of (id, entities) pairs."""
        grid, kind, tag = self.coarse, term.integral_type(), term.subdomain_id()
        movable.check_measure(term)
        entities = np.asarray(dict(term.subdomain_data()).get(tag, ()), dtype=np.int32).ravel()
        if kind == "exterior_facet":
            grid.mesh.topology.create_connectivity(grid.dim, grid.dim - 1)
            facets = grid.mesh.topology.connectivity(grid.dim, grid.dim - 1).array
            entities = facets[entities[::2] * (grid.dim + 1) + entities[1::2]]
        return mesh.meshtags(grid.mesh, grid.dim - (kind != "cell"), np.unique(entities), tag)

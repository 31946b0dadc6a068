"""The unknowns of a problem: one stacked array, divided into fields."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from scipy.sparse import csr_array

from cutshape.assembly.assemble import add_vector, new_vector
from cutshape.assembly.communicators import lasting
from cutshape.errors import InputError
from cutshape.geometry.grid import accumulate
from cutshape.geometry.images import Images
from cutshape.geometry.periodic import Periodic
from cutshape.parallel import largest
from cutshape.quadrature.rules import Array
from cutshape.solve.ties import check_periodic, images_of, tied_space


@dataclasses.dataclass(frozen=True, eq=False)
class Field:
    """A space that is not mixed. A node is a block of its dofs, such as a displacement."""

    space: fem.FunctionSpace
    function: int
    """Which of the problem's functions it is part of."""
    positions: NDArray[np.intp]
    """Where its dofs lie in the stacked array, shape (owned and ghost nodes, block size)."""
    images: Images | None = None
    """Its nodes on periodic faces."""
    tied: fem.FunctionSpace | None = None
    """If it has those, the space in which its matrices are assembled."""
    _tabulated: list[Array] = dataclasses.field(default_factory=list)

    @property
    def owned(self) -> NDArray[np.intp]:
        """The rows of `positions` that this rank owns."""
        return self.positions[: self.space.dofmap.index_map.size_local]

    @property
    def nodal(self) -> bool:
        """Whether it is a continuous Lagrange space."""
        element = self.space.ufl_element()
        return element.family_name == "P" and not element.discontinuous and element.degree > 0

    @property
    def points(self) -> Array:
        """The coordinates of the owned nodes."""
        geometry = self.space.mesh.geometry
        if not self._tabulated or not np.array_equal(self._tabulated[0], geometry.x):
            points = self.space.tabulate_dof_coordinates()[: len(self.owned), : geometry.dim]
            self._tabulated[:] = np.array(geometry.x), np.array(points)
        return self._tabulated[1]


class Unknowns:
    """The functions that a problem solves for, and their Dirichlet conditions.

    A stacked array holds the local arrays of the functions, ghosts included, end to end.
    Among periodic images only the head is an unknown. It holds the load of all, and gives all
    their value.
    """

    def __init__(
        self,
        functions: Sequence[fem.Function],
        bcs: Sequence[fem.DirichletBC],
        periodic: Periodic | None = None,
    ) -> None:
        self.functions, self.periodic = list(functions), periodic
        self.spaces = [function.function_space for function in functions]
        self.comm = lasting(self.spaces[0].mesh.comm)
        self.starts = np.cumsum([0, *(len(function.x.array) for function in functions)])
        self._vectors = [new_vector(space) for space in self.spaces]
        self.fields = [
            Field(leaf, i, (self.starts[i] + dofs).reshape(-1, leaf.dofmap.index_map_bs))
            for i, space in enumerate(self.spaces)
            for leaf, dofs in _leaves(space, len(functions[i].x.array))
        ]
        if periodic is not None:
            check_periodic(periodic, self.spaces)
            self.fields = [_tied(field, periodic) for field in self.fields]
        self.owned = np.concatenate([field.owned.ravel() for field in self.fields])
        self.bcs = [(self._holder(bc), bc) for bc in bcs]
        marked = self.zeros()
        for i, bc in self.bcs:
            self.parts(marked)[i][bc.dof_indices()[0]] = 1
        self._named = self.gathered(marked)
        self.fixed: NDArray[np.bool_] = self._among_images(Images.add, marked) > 0

    def _holder(self, bc: fem.DirichletBC) -> int:
        if not isinstance(bc, fem.DirichletBC):
            raise InputError(f"bcs must hold results of fem.dirichletbc, not {type(bc).__name__}.")
        space = getattr(bc.function_space, "_cpp_object", bc.function_space)
        found = [i for i, V in enumerate(self.spaces) if V._cpp_object.contains(space)]
        if len(found) != 1:
            raise InputError(
                "A Dirichlet condition must be on the space, or a sub-space, of exactly one "
                f"unknown; one is on {len(found)}. Pass that space to fem.dirichletbc, and give "
                "each unknown a space of its own (V.clone())."
            )
        return found[0]

    def zeros(self) -> Array:
        """A stacked array."""
        return np.zeros(self.starts[-1])

    def parts(self, stacked: Array) -> list[Array]:
        """Views of a stacked array, one for each function."""
        return np.split(stacked, self.starts[1:-1])

    def like(self, name: str) -> list[fem.Function]:
        """New functions in the same spaces."""
        return [fem.Function(space, new_vector(space), name) for space in self.spaces]

    def read(self, functions: Sequence[fem.Function] | None = None) -> Array:
        """The values of the unknowns, or of functions like them, stacked."""
        return np.concatenate([function.x.array for function in functions or self.functions])

    def write(self, stacked: Array, functions: Sequence[fem.Function] | None = None) -> None:
        """The inverse of `read`, with ghosts and images taken from their owners. Collective."""
        stacked = self.repeated(stacked)
        for function, part in zip(functions or self.functions, self.parts(stacked), strict=True):
            function.x.array[:] = part
            function.x.scatter_forward()

    def shared(self, stacked: Array) -> Array:
        """Add ghost entries to their owners and images to their heads, in place. Collective.

        All of them then hold the sum.
        """
        stacked[:] = self._among_images(Images.add, self.gathered(stacked))
        return stacked

    def repeated(self, stacked: Array) -> Array:
        """A state with each periodic image taken from its head. Collective."""
        return self._among_images(Images.copy, stacked)

    def folded(self, load: Array) -> Array:
        """A load with that of each periodic image moved to its head. Collective."""
        load = self._among_images(Images.add, load)
        for field in (field for field in self.fields if field.images is not None):
            load[field.positions[field.images.copies]] = 0  # type: ignore[union-attr]
        return load

    def _among_images(self, operation: Callable[[Images, Array], None], stacked: Array) -> Array:
        result = stacked if self.periodic is None else stacked.copy()
        for field in self.fields:
            if field.images is not None:
                operation(field.images, table := result[field.positions])
                result[field.positions] = table
        return result

    def gathered(self, stacked: Array) -> Array:
        """Add ghost entries to their owners and update the ghosts, in place. Collective."""
        for vector, part in zip(self._vectors, self.parts(stacked), strict=True):
            vector.array[:] = part
            part[:] = accumulate(vector).array
        return stacked

    def assemble(self, forms: Sequence[ufl.Form]) -> Array:
        """The stacked vector of one linear form per function, `folded`. Collective."""
        return self.folded(self.unfolded(forms))

    def unfolded(self, forms: Sequence[ufl.Form]) -> Array:
        """Likewise, before the loads on opposite faces cancel. Collective."""
        stacked = self.zeros()
        for part, form in zip(self.parts(stacked), forms, strict=True):
            add_vector(part, form)
        return self.gathered(stacked)

    def prescribed(self) -> Array:
        """The Dirichlet values, and zero elsewhere. Collective if periodic."""
        stacked = self.zeros()
        for i, bc in self.bcs:
            bc.set(self.parts(stacked)[i])
        return stacked if self.periodic is None or not self.bcs else self._agreed(stacked)

    def _agreed(self, prescribed: Array) -> Array:
        """Give a Dirichlet value to all its images, and refuse two that differ."""
        prescribed = self.gathered(prescribed) / np.maximum(self._named, 1)
        low, high = (
            sign
            * self._among_images(Images.least, np.where(self._named, sign * prescribed, np.inf))
            for sign in (1, -1)
        )
        for field in self.fields:
            gap = largest(self.comm, np.maximum(high - low, 0)[field.owned])
            if gap > 1e-9 * largest(self.comm, prescribed[field.owned]) + 1e-14:
                raise InputError(
                    f"The Dirichlet values on opposite periodic faces differ by up to {gap:.4g}. "
                    "Take the conditions off those faces. For a mean gradient, solve for the "
                    "periodic part of the field, and write the rest into the forms."
                )
        return np.where(self.fixed, low, 0.0)

    def extended(self, stacked: Array, layers: int) -> Array:
        """Continue a solution into the zeros around it, which a moved interface may cover.

        Each new node takes the mean of the known nodes of its cells. Collective.
        """
        result = stacked.copy()
        for _ in range(layers):
            sums, counts = self.zeros(), self.zeros()
            for field in (field for field in self.fields if field.nodal):
                values, mesh = result[field.positions], field.space.mesh
                known = values.any(axis=1) | self.fixed[field.positions].all(axis=1)
                owned = mesh.topology.index_map(mesh.topology.dim).size_local
                cells = field.space.dofmap.list[:owned]
                number = sum(column for column in known.astype(np.int16).take(cells).T)
                cells = cells.compress((number > 0) & (number < cells.shape[1]), axis=0)
                table = (
                    np.ones(cells.size),
                    cells.ravel(),
                    cells.shape[1] * np.arange(len(cells) + 1),
                )
                nodes = csr_array(table, (len(cells), len(known)))
                for given, target in ((values, sums), (known[:, None], counts)):
                    target[field.positions] = nodes.T @ (nodes @ given) * ~known[:, None]
            new = self.shared(counts) > 0
            result[new] = self.shared(sums)[new] / counts[new]
        return result


def _tied(field: Field, periodic: Periodic) -> Field:
    if (images := images_of(field.space, periodic)) is None:
        return field
    return dataclasses.replace(field, images=images, tied=tied_space(field.space, periodic))


def _leaves(space: fem.FunctionSpace, size: int) -> Iterator[tuple[fem.FunctionSpace, Any]]:
    """The collapsed sub-spaces that are not mixed, each with its dofs in the whole space."""
    if space.ufl_element().is_mixed:
        for i in range(space.num_sub_spaces):
            yield from _leaves(space.sub(i), size)
    elif len(space.component()):
        leaf, dofs = space.collapse()
        yield leaf, np.ravel(dofs).astype(np.intp)
    else:
        yield space, np.arange(size)

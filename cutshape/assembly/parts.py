"""A form as element tensors: each integral's kernel, and all that the kernel reads."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem
from numpy.typing import NDArray

_KINDS = ("cell", "exterior_facet", "interior_facet")
"""The types of integrals whose entities DOLFINx lists for Python, in the order of UFCx."""


@dataclass(frozen=True)
class Field:
    """Values at the nodes of cells.

    Attributes:
        values: Those of each node in turn.
        cells: The nodes of each cell.
        size: The values of a node.
        offset: Where a kernel on cells expects it among the coefficients.
    """

    values: NDArray[np.float64]
    cells: NDArray[np.int32]
    size: int
    offset: int = 0

    @property
    def width(self) -> int:
        """The values of a cell."""
        return int(self.cells.shape[1]) * self.size


@dataclass(frozen=True)
class Integral:
    """A kernel and its inputs.

    Attributes:
        kernel: The address of FFCx's function.
        entities: Shape (entities, sides, 1 or 2): a cell, and the local number of any facet.
        geometry: The coordinates.
        coefficients: Those that the kernel reads.
        constants: Those of the form.
        permutations: The orientation of each facet of each cell, if the kernel needs it.
    """

    kernel: int
    entities: NDArray[np.int32]
    geometry: Field
    coefficients: list[Field]
    constants: NDArray[np.float64]
    permutations: NDArray[np.uint8] | None


@dataclass(frozen=True)
class Part:
    """Element matrices, and where they go. With no integral and no tensors, it only makes room.

    Attributes:
        rows: The row nodes of each, shape (matrices, nodes).
        columns: Likewise, its column nodes.
        integral: What computes them.
        tensors: Or else the matrices themselves.
    """

    rows: NDArray[np.int32]
    columns: NDArray[np.int32]
    integral: Integral | None = None
    tensors: NDArray[np.float64] | None = None

    def reaching(self, row: int) -> Part:
        """The integral over those entities that have a row node from ``row`` on."""
        assert self.integral is not None
        chosen = np.unique(np.flatnonzero(self.rows >= row) // self.rows.shape[1])
        integral = replace(self.integral, entities=self.integral.entities[chosen])
        return Part(self.rows[chosen], self.columns[chosen], integral)


def is_plain(form: ufl.Form) -> bool:
    """Whether a form is over cells and facets, and its kernels take dofs as their cells list them.

    They do not for functions of another mesh, nor for dofs that turn with an edge or a face.
    """
    return all(integral.integral_type() in _KINDS for integral in form.integrals()) and all(
        space.ufl_domain() == form.ufl_domains()[0]
        and not space.element.needs_dof_transformations
        and space.dofmap.bs == space.dofmap.index_map_bs
        for space in (f.ufl_function_space() for f in (*form.arguments(), *form.coefficients()))
    )


def integrals_of(form: fem.Form) -> list[Integral]:
    """The integrals of a form that `is_plain`. They last as long as it does. Collective."""
    compiled, code, mesh = form._cpp_object, form.ufcx_form, form.mesh
    geometry = Field(mesh.geometry.x, mesh.geometry.dofmaps[0], 3)
    constants, fields, offset = fem.pack_constants(form), [], 0
    for function in compiled.coefficients:
        dofmap = function.function_space.dofmap
        fields.append(Field(function.x.array, dofmap.map(), dofmap.bs, offset))
        offset += function.function_space.element.space_dimension
    turns = _permutations(mesh.topology) if compiled.needs_facet_permutations else None
    integrals = []
    for k, name in enumerate(_KINDS):
        start, end = code.form_integral_offsets[k : k + 2]
        shape = (1 + (name == "interior_facet"), 1 + (name != "cell"))
        for i, own in enumerate(code.form_integrals[j] for j in range(start, end)):
            entities = compiled.domains(fem.IntegralType[name], i).reshape(-1, *shape)
            kernel = int(form.module.ffi.cast("uintptr_t", own.tabulate_tensor_float64))
            read = [field for j, field in enumerate(fields) if own.enabled_coefficients[j]]
            if len(entities):
                needed = None if name == "cell" else turns
                integrals.append(Integral(kernel, entities, geometry, read, constants, needed))
    return integrals


def parts_of(form: fem.Form) -> list[Part]:
    """The `integrals_of` a bilinear form, with their nodes. Collective."""
    test, trial = (space.dofmap for space in form.function_spaces)
    parts = []
    for integral in integrals_of(form):
        rows = _nodes(test, integral.entities)
        columns = rows if trial is test else _nodes(trial, integral.entities)
        parts.append(Part(rows, columns, integral))
    return parts


def _nodes(dofmap: Any, entities: NDArray[np.int32]) -> NDArray[np.int32]:
    return np.take(dofmap.map(), entities[:, :, 0], axis=0).reshape(len(entities), -1)


def _permutations(topology: Any) -> NDArray[np.uint8]:
    topology.create_entity_permutations()
    facets = cpp.mesh.cell_num_entities(topology.cell_type, topology.dim - 1)
    return np.asarray(topology.get_facet_permutations()).reshape(-1, facets)

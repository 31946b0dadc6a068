"""A bilinear form as element tensors: each integral's kernel, and all that the kernel reads."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

_KINDS = ("cell", "exterior_facet", "interior_facet")
"""The types of integrals whose entities DOLFINx lists for Python, in the order of UFCx."""


@dataclass(frozen=True)
class Part:
    """Element tensors, and where they go.

    Attributes:
        rows: The row nodes of each, shape (tensors, nodes).
        columns: Likewise, its column nodes.
        values: For each, the kernel's coefficients, or without a kernel the tensor itself.
        kernel: The address of FFCx's function, or 0.
        entities: Shape (tensors, sides, 1 or 2): a cell, and the local number of any facet.
        constants: Those of the form.
        permutations: The orientation of each facet of each cell, if the kernel needs it.
    """

    rows: NDArray[np.int32]
    columns: NDArray[np.int32]
    values: NDArray[np.float64]
    kernel: int = 0
    entities: Any = None
    constants: NDArray[np.float64] | None = None
    permutations: NDArray[np.uint8] | None = None

    def reaching(self, row: int) -> Part:
        """The integrals over those entities that have a row node from ``row`` on."""
        chosen = np.unique(np.flatnonzero(self.rows >= row) // self.rows.shape[1])
        names = ("rows", "columns", "values", "entities")
        return replace(self, **{name: getattr(self, name)[chosen] for name in names})


def is_plain(form: ufl.Form) -> bool:
    """Whether a form is over cells and facets, whose tensors go as they are into their own nodes.

    They do not for arguments on another mesh, nor for dofs that turn with an edge or a face.
    """
    return all(integral.integral_type() in _KINDS for integral in form.integrals()) and all(
        space.ufl_domain() == form.ufl_domains()[0]
        and not space.element.needs_dof_transformations
        and space.dofmap.bs == space.dofmap.index_map_bs
        for space in (argument.ufl_function_space() for argument in form.arguments())
    )


def parts_of(form: fem.Form) -> list[Part]:
    """The integrals of a form that `is_plain`. They last as long as it does. Collective."""
    compiled, code, ffi = form._cpp_object, form.ufcx_form, form.module.ffi
    test, trial = (space.dofmap.map() for space in compiled.function_spaces)
    constants, packed = fem.pack_constants(form), fem.pack_coefficients(form)
    permutations, parts = None, []
    if compiled.needs_facet_permutations:
        compiled.mesh.topology.create_entity_permutations()
        permutations = compiled.mesh.topology.get_facet_permutations()
    for k, name in enumerate(_KINDS):
        kind, start = fem.IntegralType[name], code.form_integral_offsets[k]
        shape = (1 + (name == "interior_facet"), 1 + (name != "cell"))
        for i in range(code.form_integral_offsets[k + 1] - start):
            entities = compiled.domains(kind, i).reshape(-1, *shape)
            if len(entities):
                rows = _nodes(test, entities)
                same = test.ctypes.data == trial.ctypes.data
                kernel = code.form_integrals[start + i].tabulate_tensor_float64
                parts.append(
                    Part(
                        rows,
                        rows if same else _nodes(trial, entities),
                        packed[kind, i].reshape(len(entities), -1),
                        int(ffi.cast("uintptr_t", kernel)),
                        entities,
                        constants,
                        None if name == "cell" else permutations,
                    )
                )
    return parts


def _nodes(dofmap: NDArray[np.int32], entities: NDArray[np.int32]) -> NDArray[np.int32]:
    return np.take(dofmap, entities[:, :, 0], axis=0).reshape(len(entities), -1)

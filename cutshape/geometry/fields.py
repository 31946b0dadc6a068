"""Coefficients that follow the cut. They carry the geometry into plain UFL forms."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import common, cpp, fem, graph
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from cutshape.geometry.source import SingleCut, Source
from cutshape.timing import timed


def cell_space(mesh: Mesh, element: Any, slots: NDArray[Any]) -> fem.FunctionSpace:
    """A discontinuous space in which cell c keeps its values in row ``slots[c]``.

    Every rank fills its own ghost cells, so the space needs no communication, and building it
    skips the dof reordering that takes seconds on a large mesh.
    """
    compiled = fem.finiteelement(mesh.topology.cell_type, element, np.float64)._cpp_object
    block = element.block_size
    size = element.dim // block
    dofs = slots.astype(np.int32)[:, None] * size + np.arange(size, dtype=np.int32)
    dofmap = cpp.fem.DofMap(
        cpp.fem.create_element_dof_layout(compiled, []),
        common.IndexMap(MPI.COMM_SELF, int(dofs.max(initial=-1)) + 1),
        block,
        graph.adjacencylist(dofs)._cpp_object,
        block,
    )
    space = cpp.fem.FunctionSpace_float64(mesh._cpp_object, compiled, dofmap)
    return fem.FunctionSpace(mesh, element, space)


class CutField(fem.Function):
    """A function of level sets, recomputed when a form that holds it is used.

    Attributes:
        source: The cut, or the overlap of cuts, that it follows.
        cut: The same, but for weights on a part of an interface: the cut that it is of.
    """

    def __init__(self, source: Source, space: fem.FunctionSpace, name: str) -> None:
        super().__init__(space, name=name)
        self.source = source
        self.cut: Any = source
        self.version = -1

    def refresh(self) -> None:
        """Catch up with the cut. Collective."""
        if self.version != self.source.version:
            with timed("cut"):
                self.compute()
            self.version = self.source.version

    def compute(self) -> None:
        raise NotImplementedError


class Scale(CutField):
    """The power of two that brings phi near 1 on each cut cell, so that no square underflows.

    Integrals do not depend on it, so derivatives may treat it as a constant.
    """

    def __init__(self, cut: SingleCut) -> None:
        super().__init__(cut, fem.functionspace(cut.mesh, ("DG", 0)), "scale")

    def compute(self) -> None:
        state = self.cut.state
        self.x.array[:] = 1
        self.x.array[self.function_space.dofmap.list[state.cut, 0]] = state.clipped(True).factor
        self.x.scatter_forward()


def scale_of(cut: SingleCut) -> Scale:
    """The `Scale` of a cut. Its space serves every DG0 field of that cut."""
    return cut.cache.once(Scale, lambda: cut.field(Scale))


def slope_of(cut: SingleCut) -> Any:
    """The length of the scaled gradient of the level set, in UFL."""
    return ufl.sqrt(ufl.dot(_gradient(cut), _gradient(cut)))


def normal_of(cut: SingleCut) -> Any:
    """The unit normal of the interface, out of the inside, in UFL."""
    return _gradient(cut) / slope_of(cut)


def _gradient(cut: SingleCut) -> Any:
    """It is written once: a second would have other indices, and `ufl.replace` would miss it."""
    return cut.cache.once("gradient", lambda: scale_of(cut) * ufl.grad(cut.phi))

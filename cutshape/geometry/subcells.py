"""The sub-simplices of a cut in physical space."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cutshape.geometry.state import CutState
from cutshape.quadrature.reference import gauss_rule
from cutshape.quadrature.subdivision import at_corners, subdivide


class Quadrature(NamedTuple):
    """A quadrature rule on this rank's part of a phase."""

    points: NDArray[np.float64]
    """Physical coordinates, shape (points, dim)."""
    weights: NDArray[np.float64]
    """Physical weights, none negative, shape (points,)."""
    cells: NDArray[np.int32]
    """The cell that each point lies in, shape (points,)."""


def subcells(
    state: CutState, cells: NDArray[np.int32], inside: bool, interface: bool = False
) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
    """Split cells: the parent of each sub-simplex, and its corners, shape (n, corners, dim)."""
    vertices = state.grid.cells[cells]
    parents, corners = subdivide(state.negative[vertices] == inside, interface)
    ends = vertices[parents[:, None, None], corners]
    return cells[parents], at_corners(state.values, state.grid.points, ends)


def interface_of(state: CutState) -> tuple[NDArray[np.intp], NDArray[np.int32]]:
    """The simplices of the interface: the place of each one's cell in ``state.cut``, and the
    vertices of the edge that each corner lies on, shape (n, dim, 2)."""
    vertices = state.grid.cells.take(state.cut, axis=0)
    rows, local = subdivide(state.negative.take(vertices), interface=True)
    return rows, vertices.take(local + (vertices.shape[1] * rows)[:, None, None])


def subcell_rule(state: CutState, inside: bool, degree: int) -> Quadrature:
    """The paper's rule: a Gauss rule mapped to each sub-simplex and each whole cell."""
    return rule_on(*subcells(state, state.owned(state.active(inside)), inside), degree)


def rule_on(parents: NDArray[np.int32], corners: NDArray[np.float64], degree: int) -> Quadrature:
    """A Gauss rule mapped to simplices, which are given as by `subcells`."""
    dim = corners.shape[2]
    points, weights = gauss_rule(dim, degree)
    sizes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    return Quadrature(
        (points @ corners).reshape(-1, dim),
        np.outer(sizes, weights).ravel(),
        np.repeat(parents, len(weights)),
    )

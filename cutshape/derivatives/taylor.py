"""Checking derivatives by the order of the Taylor remainder."""

from itertools import pairwise
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from cutshape.assembly.forms import cuts_of, sources_of, unique
from cutshape.derivatives.combination import dof_values, dot
from cutshape.derivatives.functional import Functional
from cutshape.errors import InputError
from cutshape.facade import core
from cutshape.geometry.kinks import Kinks
from cutshape.geometry.source import SingleCut
from cutshape.parallel import largest
from cutshape.quadrature.rules import Array

_STEPS = 0.5 ** np.arange(4)


def taylor_test(
    functional: Functional, wrt: fem.Function, direction: Any = None, *, hessian: bool = False
) -> list[float]:
    r"""The observed orders of the Taylor remainder as the step halves. Collective.

    The remainder is :math:`r(t) = |J(\phi + t d) - J(\phi) - t J'(\phi) d|`, and an order is
    :math:`\log_2 (r(t) / r(t / 2))`.

    A right gradient gives orders near 2, and a wrong one near 1. With ``hessian``, right
    derivatives give 3. A remainder lost in rounding, as a polynomial's is, has order infinity.
    ``wrt`` and the states are left as they were.

    Args:
        functional: What to test.
        wrt: The level set, or another function in the forms.
        direction: A function, vector or array of dofs. By default, a smooth one that is the
            same on any number of ranks. Steps are short enough that no vertex changes phase,
            which puts a kink in a functional, unless it all but lies on the interface. Likewise,
            a point where two interfaces meet does not leave its cell.
        hessian: Subtract the second-order term too.

    Example:
        >>> orders = cutshape.taylor_test(cutshape.Functional(x[0] ** 2 * solid.dx), phi)
        >>> round(orders[-1], 1)
        2.0
    """
    if not isinstance(functional, Functional):
        raise InputError(f"Expected a cutshape.Functional, not {type(functional).__name__}.")
    value, gradient = functional.value(), functional.gradient(wrt)
    forms = [f for integral in core(functional).integrals for f in integral.forms if not f.empty()]
    cuts = [cut for form in forms for cut in cuts_of(form) if cut.phi is wrt]
    kinks = Kinks(wrt, unique(source for form in forms for source in sources_of(form)))
    along = _default(wrt, cuts, kinks) if direction is None else dof_values(direction, wrt)
    along = along * _reach(wrt, along, cuts, kinks)
    slope = dot(gradient, along)
    bend = dot(functional.hessian_action(wrt, along), along) if hessian else 0.0

    start, remainders = wrt.x.array.copy(), []
    try:
        for step in _STEPS:
            wrt.x.array[:] = start + step * along
            remainders.append(abs(functional.value() - value - step * slope - step**2 * bend / 2))
    finally:
        wrt.x.array[:] = start
    functional.value()
    rounding = 1e-14 * max(abs(value), abs(slope))
    return [
        float(np.log2(longer / shorter)) if min(longer, shorter) > rounding else np.inf
        for longer, shorter in pairwise(remainders)
    ]


def _default(wrt: fem.Function, cuts: list[SingleCut], kinks: Kinks) -> Array:
    """Waves over the domain. For a level set they fade at vertices that lie on the interface."""
    space = wrt.function_space
    comm, x = space.mesh.comm, space.mesh.geometry.x
    low = np.array([comm.allreduce(axis.min(initial=np.inf), op=MPI.MIN) for axis in x.T])
    size = largest(comm, x - low)

    def waves(points: Array) -> Array:
        phases = np.array([4.1, 2.3, 3.2]) @ (points - low[:, None]) / size
        return 1 + 0.5 * np.sin(phases + np.arange(1, space.value_size + 1)[:, None])

    if space.ufl_element().is_mixed or space.ufl_element().is_quadrature:
        return dof_values(np.random.default_rng(comm.rank).uniform(0.5, 1.5, len(wrt.x.array)), wrt)
    function = fem.Function(space)
    function.interpolate(waves)
    values = dof_values(function, wrt)
    if cuts:
        values *= np.minimum(np.abs(wrt.x.array), kinks.room(0.25 * _rise(cuts[0])))
    return values


def _rise(cut: SingleCut) -> float:
    """The mean change of phi over a cut cell."""
    cut.follow()
    rises = np.ptp(cut.phi.x.array[cut.grid.cells[cut.state.cut]], axis=1)
    comm = cut.grid.comm
    count = comm.allreduce(len(rises))
    return float(comm.allreduce(rises.sum()) / count) if count else largest(comm, cut.phi.x.array)


def _reach(wrt: fem.Function, along: Array, cuts: list[SingleCut], kinks: Kinks) -> float:
    """The longest step."""
    comm, values = wrt.function_space.mesh.comm, wrt.x.array
    size = largest(comm, along)
    if size == 0:
        raise InputError("The direction of a Taylor test must not be zero.")
    if not cuts:
        return 0.01 * (largest(comm, values) or 1.0) / size
    values, along = kinks.at(values), kinks.at(along)
    towards = values * along < 0
    flip = comm.allreduce(np.min(-values[towards] / along[towards], initial=np.inf), op=MPI.MIN)
    longest = 0.02 * _rise(cuts[0]) / size
    return float(np.clip(0.5 * flip, 0.01 * longest, longest))

"""A bar in tension, whose optimum is known, and a picture of a design to measure."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from cases import Block, within
from matplotlib.tri import LinearTriInterpolator, Triangulation
from scipy.ndimage import distance_transform_edt

import cutshape
from cutshape import physics


def bar(dim=2, cells=20, comm=MPI.COMM_WORLD, nonlinear=False):
    """A solid block 2 long, held on the left, with a unit pull on the middle 0.4 of the right.

    With a unit modulus and a volume V, no design has a compliance under 4 / V. A straight bar of
    the section of the load reaches that.
    """
    b, section = Block([2, 1, 1][:dim], cells, comm), 0.4 ** (dim - 1)
    pad, wall = (2, *[0.3] * (dim - 1), 2, *[0.7] * (dim - 1)), (*[0] * dim, 0, *[1] * (dim - 1))
    pull = b.v[0] / section * b.ds(pad)
    a = physics.elasticity(b.u, b.v, b.solid, *physics.lame(1, 0), anchors=b.facets(wall))
    bcs = [b.held(b.V, wall)]
    if nonlinear:
        state = cutshape.NonlinearProblem(ufl.action(a, b.uh) - pull, b.uh, bcs=bcs)
    else:
        state = cutshape.LinearProblem(a, pull, u=b.uh, bcs=bcs)
    compliance = cutshape.Functional(ufl.action(pull, b.uh), problems=[state])
    posed = b.posed(compliance, section, keep_solid=within(pad))
    return SimpleNamespace(
        **vars(b), state=state, compliance=compliance, posed=posed, best=2 / section
    )


def picture(phi, pixel):
    """Whether each pixel of a 2D design is solid, on every rank."""
    V = phi.function_space
    points, low, high = V.tabulate_dof_coordinates()[:, :2], [], []
    for own in V.mesh.comm.allgather(points):
        low, high = [*low, own.min(axis=0)], [*high, own.max(axis=0)]
    axes = zip(np.min(low, axis=0), np.max(high, axis=0), strict=True)
    x, y = np.meshgrid(*(np.arange(a + pixel / 2, b, pixel) for a, b in axes))
    values = LinearTriInterpolator(Triangulation(*points.T, V.dofmap.list), phi.x.array)(x, y)
    return np.any(V.mesh.comm.allgather(values.filled(1.0) < 0), axis=0)


def too_narrow(region, size, pixel):
    """The share of a region that no disc of that diameter within the region reaches."""
    centres = distance_transform_edt(region) * pixel >= size / 2
    reached = distance_transform_edt(~centres) * pixel <= size / 2 + pixel
    return (region & ~reached).sum() / region.sum()

"""Periodic unit cells, and their conductivity."""

import numpy as np
import ufl
from dolfinx import fem

import cutshape
from cutshape import Functional, LinearProblem, physics


def disc(centre, radius):
    """A lattice of discs or balls with a period of 1."""

    def level(x):
        offsets = x[: len(centre)].T - centre
        return np.linalg.norm(offsets - np.round(offsets), axis=1) - radius

    return level


def hole(centre, radius):
    return lambda x: -disc(centre, radius)(x)


def conductivity(phi, periodic, mean, outside=None, **options):
    """The energy of a mean gradient, with a conductivity of 1 inside."""
    cut, msh = cutshape.Cut(phi), phi.function_space.mesh
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    e, k = fem.Constant(msh, np.array(mean, float)), fem.Constant(msh, outside or 0.0)

    def over(integrand):
        return integrand * cut.inside.dx + k * integrand * cut.outside.dx

    ghost = physics.ghost_penalty(u, v, cut.inside, fem.Constant(msh, 0.0 if outside else 1e-3))
    a, L = over(ufl.dot(ufl.grad(u), ufl.grad(v))) + ghost, over(-ufl.dot(e, ufl.grad(v)))
    state = LinearProblem(a, L, u=uh, periodic=periodic, **options)
    return Functional(over(ufl.dot(e + ufl.grad(uh), e)), problems=[state])


def gathered(phi, cells):
    """A level set on a regular mesh as an array, without its last faces, which must repeat."""
    space = phi.function_space
    places = np.round(space.tabulate_dof_coordinates()[:, : len(cells)] * cells).astype(int) % cells
    places, values = (np.concatenate(space.mesh.comm.allgather(x)) for x in (places, phi.x.array))
    result = np.zeros(cells)
    result[*places.T] = values
    assert (result[*places.T] == values).all()
    return result


def rolled(array, shift):
    return np.roll(array, shift, range(len(shift)))

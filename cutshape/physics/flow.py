"""Stokes flow, and its load on a solid."""

import ufl
from numpy.typing import ArrayLike

from cutshape.facade import core
from cutshape.geometry.cut import Phase, walls_of
from cutshape.geometry.regions import Regions
from cutshape.physics import penalties
from cutshape.physics.operands import (
    Expr,
    Scalar,
    check_fields,
    check_phase,
    check_scalars,
    continuous,
    degree,
)


def stokes(
    u: Expr,
    p: Expr,
    v: Expr,
    q: Expr,
    phase: Phase,
    viscosity: Scalar,
    *,
    nitsche: Scalar = 100,
    ghost: Scalar = 0.1,
    pressure: Scalar = 0.25,
    anchors: Regions | ArrayLike | None = None,
) -> ufl.Form:
    r"""The symmetric, stabilised form of Stokes flow, with no slip on the interface.

    .. math:: \int_\Omega (\mu \nabla u : \nabla v - p \nabla \cdot v - q \nabla \cdot u)
        + \int_\Gamma (p \, n \cdot v + q \, n \cdot u)

    .. math:: {} + N(\mu; u, v) + G(\gamma_g \mu; u, v) - G(\gamma_p h^2 / \mu; p, q),

    with the terms N of `nitsche` and G of `ghost_penalty`. A boundary with no condition has
    :math:`\mu \, \partial_n u = p n`. The fields are parts of a mixed element or of a
    ``ufl.MixedFunctionSpace``.

    Args:
        u: The velocity.
        p: The pressure.
        v: The test function of the velocity.
        q: The test function of the pressure.
        phase: The fluid.
        viscosity: The dynamic viscosity.
        nitsche: The penalty on slip has the factor ``nitsche * viscosity / h``.
        ghost: The `ghost_penalty` of the velocity has the coefficient ``ghost * viscosity``.
        pressure: That of the pressure has ``-pressure * h**2 / viscosity``. It acts on every
            facet of the fluid, unless the pressure is continuous and of lower degree than the
            velocity, as in Taylor-Hood elements.
        anchors: The outflow regions, or local indices of facets, which fix the level of the
            pressure. In a pocket that touches none of them, a cutshape problem gives it a mean of
            zero. For other solvers, the form has the term ``-1e-8 * p * q / viscosity`` there.

    Example:
        >>> U = fem.functionspace(msh, ("Lagrange", 2, (2,)))
        >>> W = ufl.MixedFunctionSpace(U, fem.functionspace(msh, ("Lagrange", 1)))
        >>> (w, p), (z, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        >>> a = physics.stokes(w, p, z, q, solid, 1.0)
        >>> flow = cutshape.LinearProblem(a, z[1] * solid.dx, bcs=[cutshape.fixed(U, wall)])
        >>> integral(flow.solve()[0][1] * solid.dx)  # Poiseuille's 0.6**3 / 12
        0.018
    """
    check_fields((check_phase(phase),), u=u, v=v)
    check_fields((), p=p, q=q)
    check_scalars(strict=True, viscosity=viscosity)
    check_scalars(nitsche=nitsche, ghost=ghost, pressure=pressure)

    bulk = viscosity * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)
    viscous, coupling = degree(u, v, viscosity), max(degree(p, v), degree(q, u))
    form = bulk * phase.dx(degree=max(viscous - 2, coupling - 1, 0))
    form += penalties.nitsche(u, v, phase, 0, viscosity, penalty=nitsche)[0]
    for wall, n in walls_of(phase):
        form += (p * ufl.dot(n, v) + q * ufl.dot(n, u)) * wall(degree=max(viscous, coupling))
    form += penalties.ghost_penalty(u, v, phase, ghost * viscosity)
    stable = continuous(q) and degree(q) < degree(v)
    facets = phase.dS_ghost if stable else phase.dS_active
    form += penalties.jumps(p, q, facets, -pressure / viscosity, length=1)
    if anchors is not None:
        dx = phase.dx(degree=degree(p, q, viscosity))
        form += -core(phase).marked(anchors, None, "level") / viscosity * p * q * dx
    return form


def fluid_traction(
    u: Expr,
    p: Expr,
    s: Expr,
    solid: Phase,
    viscosity: Scalar,
    *,
    anchors: Regions | ArrayLike | None = None,
) -> ufl.Form:
    r"""The load of a flow on the interface of a solid, whose outward normal is n.

    .. math:: \int_\Gamma (1 - \psi) \, s \cdot \big(\mu (\nabla u + \nabla u^T) - p I\big) n.

    Args:
        u: The velocity, as a function or a part of a mixed one.
        p: Likewise, the pressure.
        s: The test function of the displacement.
        solid: The phase that bears the load.
        viscosity: The dynamic viscosity.
        anchors: The clamped regions, or local indices of facets. If they are given, the pieces
            that touch none of them bear no load.

    Example:
        >>> shear, along = ufl.as_vector([0, x[0]]), ufl.as_vector([0, 1 + 0 * x[0]])
        >>> integral(physics.fluid_traction(shear, x[0], along, solid, 3.0))
        3.0
    """
    check_fields((check_phase(solid),), u=u, s=s)
    check_fields((), p=p)
    check_scalars(strict=True, viscosity=viscosity)
    form, order = ufl.Form([]), max(degree(u, viscosity) - 1, degree(p)) + degree(s)
    for wall, n in walls_of(solid):
        work = ufl.dot(2 * viscosity * ufl.dot(ufl.sym(ufl.grad(u)), n) - p * n, s)
        if anchors is not None:
            work = (1 - solid.isolated(anchors)) * work
        form += work * wall(degree=order)
    return form

"""The terms that CutFEM adds to a weak form."""

from collections.abc import Callable
from math import factorial
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.algorithms.analysis import has_type

from cutshape.errors import InputError
from cutshape.facade import core
from cutshape.geometry.cut import Phase, walls_of
from cutshape.geometry.measures import Measure
from cutshape.geometry.pieces import FAINT
from cutshape.geometry.regions import Regions
from cutshape.physics.operands import (
    Expr,
    Scalar,
    check_fields,
    check_phase,
    check_scalars,
    continuous,
    degree,
    extent,
    is_zero,
)


def ghost_penalty(u: Expr, v: Expr, phase: Phase, coefficient: Scalar) -> ufl.Form:
    r"""Penalise jumps over the facets of cut cells, so that no cut is too small to solve on.

    .. math:: G(c; u, v) = \sum_F \int_F c \sum_{k=1}^{m} \frac{h^{2k-1}}{(k!)^2}
        [\partial_n^k u] \cdot [\partial_n^k v],

    over the facets F of ``phase.dS_ghost``, where m is the degree of the fields. The sum starts at
    :math:`k = 0` if they are not continuous, as in DG and H(curl) spaces.

    Args:
        u: A trial function, a function, or a part of a mixed one.
        v: Likewise, a test function.
        phase: Where the fields live.
        coefficient: The strength, in the units of the factor of grad u . grad v in the bulk.
            It is averaged over the two sides of a facet.

    Example:
        >>> uh.interpolate(lambda x: x[0] ** 2)
        >>> integral(physics.ghost_penalty(uh, uh, solid, 1.0))  # a polynomial has no jumps
        0.0
    """
    check_phase(phase)
    check_fields(u=u, v=v)
    check_scalars(coefficient=coefficient)
    return jumps(u, v, phase.dS_ghost, coefficient)


def jumps(
    u: Expr, v: Expr, measure: Measure, coefficient: Scalar, length: Scalar | None = None
) -> ufl.Form:
    """`ghost_penalty` on any facets, times (h / length)**2 if a length is given."""
    if is_zero(coefficient):
        return ufl.Form([])
    mesh, weight = measure.cut.mesh, ufl.as_ufl(coefficient)
    h, n = ufl.avg(ufl.CellDiameter(mesh)), ufl.FacetNormal(mesh)("+")
    if not has_type(weight, ufl.classes.Restricted):
        weight = ufl.avg(weight)
    if length is not None:
        weight = weight * (h / length) ** 2

    def jump(field: Expr, order: int) -> Expr:
        for _ in range(order):
            field = ufl.grad(field)
        field = field("+") - field("-")
        for _ in range(order):
            field = ufl.dot(field, n)
        return field

    lowest = int(continuous(u) or continuous(v))
    orders = range(lowest, min(degree(u), degree(v)) + 1)
    if not orders:
        return ufl.Form([])
    terms = (
        h ** (2 * k - 1) / factorial(k) ** 2 * ufl.inner(jump(u, k), jump(v, k)) for k in orders
    )
    return weight * sum(terms) * measure(degree=degree(u, v, coefficient) - 2 * lowest)


def isolated_penalty(
    u: Expr, v: Expr, phase: Phase, coefficient: Scalar, anchors: Regions | ArrayLike
) -> ufl.Form:
    r"""Hold at zero the pieces of a phase that touch no anchor, which would otherwise float.

    .. math:: I(c; u, v) = \int_\Omega \frac{c}{\ell^2} \psi \, u \cdot v.

    A piece that shares unknowns with an anchored one is held by that one, and there :math:`\psi` is
    1e-8. It may hang on a hinge, so a vector field gets :math:`c (h / \ell)^2 \nabla u : \nabla v`
    too.

    Args:
        u: A trial function, a function, or a part of a mixed one.
        v: Likewise, a test function.
        phase: Where the fields live.
        coefficient: The modulus or the conductivity.
        anchors: The regions that hold the phase, or local indices of facets or Dirichlet vertices.

    Example:
        >>> strips = cutshape.Cut(cutshape.level_set(msh, lambda x: 0.2 - abs(x[0] - 0.5))).inside
        >>> uh.x.array[:] = 1
        >>> integral(physics.isolated_penalty(uh, uh, strips, 10.0, wall))  # on the right one
        3.0
    """
    check_phase(phase)
    check_fields(u=u, v=v)
    check_scalars(coefficient=coefficient)
    if is_zero(coefficient):
        return ufl.Form([])
    psi = core(phase).marked(anchors, None, "spring" if continuous(u) else "rigid")
    weight, order = coefficient / extent(phase) ** 2, degree(u, v, coefficient)
    form = weight * psi * ufl.inner(u, v) * phase.dx(degree=order)
    if u.ufl_shape and order > 1:
        attached = psi * (1 - psi) / FAINT * ufl.CellDiameter(core(phase).source.mesh) ** 2
        form += weight * attached * ufl.inner(ufl.grad(u), ufl.grad(v)) * phase.dx(degree=order - 2)
    return form


def nitsche(
    u: Expr,
    v: Expr,
    phase: Phase,
    value: Any = 0,
    coefficient: Scalar = 1.0,
    *,
    flux: Callable[[Expr], Expr] | None = None,
    penalty: Scalar = 100,
) -> tuple[ufl.Form, ufl.Form]:
    r"""Impose :math:`u = g` on the interface, by the symmetric method of Nitsche.

    .. math:: N(c; u, v) = \int_\Gamma \frac{\gamma c}{h} u \cdot v - t(u) \cdot v - t(v) \cdot u,
        \qquad \int_\Gamma \frac{\gamma c}{h} g \cdot v - t(v) \cdot g,

    where :math:`t(w)` is the flux of w times the normal. It is stable beside a `ghost_penalty` of
    about a tenth of ``coefficient``. That of `elasticity` is far weaker, so add one there.

    Args:
        u: A trial function, a function, or a part of a mixed one.
        v: Likewise, a test function.
        phase: Where the fields live. On ``phase_a & phase_b`` it acts on both interfaces.
        value: A UFL expression, or numbers, in the shape of ``u``; or 0.
        coefficient: The conductivity. For elasticity, ``lmbda + 2 * mu``.
        flux: The linear map from a field to its flux; ``coefficient * grad(w)`` by default.
            For elasticity, ``lambda w: stress(w, lmbda, mu)``.
        penalty: The factor of ``coefficient / h * (u - value) . v``.

    Returns:
        The terms to add to the bilinear form and to the linear form.

    Example:
        >>> a, L = physics.nitsche(u, v, solid, 5.0)
        >>> state = cutshape.LinearProblem(a + physics.heat_conduction(u, v, solid), L)
        >>> integral(state.solve() * solid.ds(wall))
        5.0
    """
    check_phase(phase)
    check_fields(u=u, v=v)
    check_scalars(strict=True, coefficient=coefficient)
    check_scalars(penalty=penalty)
    if flux is not None and not callable(flux):
        raise InputError("flux must be a function of a field, as lambda w: stress(w, lmbda, mu).")
    if not is_zero(value):
        value = _expression(value)
        check_fields(u.ufl_shape, value=value)

    def traction(w: Expr, normal: Expr) -> Expr:
        return ufl.dot(coefficient * ufl.grad(w) if flux is None else flux(w), normal)

    a, load, h = ufl.Form([]), ufl.Form([]), ufl.CellDiameter(core(phase).source.mesh)
    for wall, n in walls_of(phase):
        test = penalty * coefficient / h * v - traction(v, n)
        measure = wall(degree=degree(u, v, coefficient)) if flux is None else wall
        a += (ufl.inner(u, test) - ufl.inner(traction(u, n), v)) * measure
        if not is_zero(value):
            load += ufl.inner(value, test) * wall
    return a, load


def _expression(value: Any) -> Expr:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    try:
        return ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
    except (TypeError, ValueError):
        raise InputError(
            f"value must be numbers or a UFL expression, not {value!r:.60}. Write it with "
            "ufl.SpatialCoordinate, or interpolate it into a function."
        ) from None

"""Linear elasticity and heat conduction."""

from numbers import Real

import numpy as np
import ufl
from numpy.typing import ArrayLike

from cutshape.errors import InputError
from cutshape.geometry.cut import Phase
from cutshape.geometry.regions import Regions
from cutshape.physics.operands import (
    Expr,
    Scalar,
    check_fields,
    check_phase,
    check_scalars,
    degree,
    extent,
)
from cutshape.physics.penalties import ghost_penalty, isolated_penalty, jumps
from cutshape.physics.sheet import is_marked, marked

_SHEET = "Plane stress is for a thin sheet in 2D, and this field is 3D. Leave out plane_stress."


def lame(young: Scalar, poisson: Scalar, plane_stress: bool = False) -> tuple[Scalar, Scalar]:
    r"""The Lamé constants :math:`(\lambda, \mu)` of a solid, which in 2D is in plane strain.

    .. math:: \mu = \frac{E}{2 (1 + \nu)}, \qquad \lambda = \frac{E \nu}{(1 + \nu) (1 - 2 \nu)}.

    With ``plane_stress`` they are those of a thin sheet: :math:`\lambda = E \nu / (1 - \nu^2)`, and
    :math:`\nu` may be 0.5. `von_mises` knows them as such, and a 3D field refuses them.

    Example:
        >>> [round(float(c), 6) for c in physics.lame(2.5, 0.25)]
        [1.0, 1.0]
        >>> [round(float(c), 6) for c in physics.lame(3.0, 0.5, plane_stress=True)]
        [2.0, 1.0]
    """
    check_scalars(strict=True, young=young)
    check_scalars(-1.0, strict=True, poisson=poisson)
    ratio = float(poisson) if isinstance(poisson, Real) else 0.0
    if ratio > 0.5 or (ratio == 0.5 and not plane_stress):
        bound = "at most" if plane_stress else "below"
        raise InputError(f"poisson must be {bound} 0.5, not {poisson}.")
    mu = young / (2 * (1 + poisson))
    if plane_stress:
        return marked(2 * mu * poisson / (1 - poisson)), mu
    return 2 * mu * poisson / (1 - 2 * poisson), mu


def stress(u: Expr, lmbda: Scalar, mu: Scalar) -> Expr:
    r"""The stress of a displacement; in 2D, its in-plane part.

    .. math:: \sigma(u) = \lambda (\nabla \cdot u) I + \mu (\nabla u + \nabla u^T).

    Example:
        >>> stretch = ufl.as_vector([x[0], 0])
        >>> integral(physics.stress(stretch, 1.0, 2.0)[0, 0] * ufl.dx)
        5.0
    """
    check_fields(u=u)
    check_scalars(-np.inf, lmbda=lmbda)
    check_scalars(strict=True, mu=mu)
    dim = ufl.grad(u).ufl_shape[-1]
    check_fields((dim,), u=u)
    if dim != 2 and is_marked(lmbda):
        raise InputError(_SHEET)
    return lmbda * ufl.div(u) * ufl.Identity(dim) + 2 * mu * ufl.sym(ufl.grad(u))


def von_mises(u: Expr, lmbda: Scalar, mu: Scalar, *, plane_stress: bool | None = None) -> Expr:
    r"""The von Mises stress :math:`\sqrt{3 s : s / 2}`, where s is the deviator of the `stress`.

    In 2D, :math:`\sigma_{zz}` is zero for ``plane_stress``, and :math:`\lambda \nabla \cdot u`
    otherwise. By default it is plane stress if ``lmbda`` comes from
    ``lame(..., plane_stress=True)``, as it is or scaled by numbers. The derivative is zero where
    the stress vanishes.

    Example:
        >>> pulled = ufl.as_vector([x[0], -0.3 * x[1]])
        >>> integral(physics.von_mises(pulled, *physics.lame(7, 0.3, plane_stress=True)) * ufl.dx)
        7.0
    """
    sigma = stress(u, lmbda, mu)
    dim = sigma.ufl_shape[0]
    if plane_stress and dim != 2:
        raise InputError(_SHEET)
    if plane_stress is None:
        plane_stress = is_marked(lmbda)
    across = 0 if plane_stress else lmbda * ufl.div(u)
    normal = [sigma[i, i] if i < dim else across for i in range(3)]
    square = sum((normal[i] - normal[i - 1]) ** 2 for i in range(3)) / 2
    square += 3 * sum(sigma[i, j] ** 2 for i in range(dim) for j in range(i))
    # The root has no derivative where the stress vanishes, as it does on isolated pieces.
    return ufl.sqrt(square + 1e-100)


def elasticity(
    u: Expr,
    v: Expr,
    phase: Phase,
    lmbda: Scalar,
    mu: Scalar,
    *,
    ghost: Scalar = 1e-7,
    anchors: Regions | ArrayLike | None = None,
) -> ufl.Form:
    r"""The stiffness form of linear elasticity, with a free interface.

    .. math:: \int_\Omega \sigma(u) : \nabla v
        + G\big(\gamma_g (\lambda + \mu) h^2 / \ell^2; u, v\big) + I(\lambda + \mu; u, v),

    with the `stress` :math:`\sigma`, the `ghost_penalty` G and the `isolated_penalty` I.

    Args:
        u: The displacement: a trial function, a function, or a part of a mixed one.
        v: Likewise, its test function.
        phase: The solid.
        lmbda: Lamé's first constant.
        mu: The shear modulus.
        ghost: The `ghost_penalty` has the coefficient ``ghost * (lmbda + mu) * (h / l)**2``.
        anchors: The clamped regions, or local indices of facets. If they are given, an
            `isolated_penalty` holds the pieces that touch none of them.

    Example:
        >>> W = fem.functionspace(msh, ("Lagrange", 1, (2,)))
        >>> w, z = ufl.TrialFunction(W), ufl.TestFunction(W)
        >>> a = physics.elasticity(w, z, solid, *physics.lame(2.0, 0.0), anchors=wall)
        >>> pull = cutshape.LinearProblem(a, z[0] * cut.dGamma, bcs=[cutshape.fixed(W, wall)])
        >>> integral(pull.solve()[0] * cut.dGamma)  # length times stress over modulus
        0.3
    """
    check_fields((check_phase(phase),), u=u, v=v)
    check_scalars(ghost=ghost)
    energy = ufl.inner(stress(u, lmbda, mu), ufl.grad(v))
    modulus = lmbda + mu
    check_scalars(strict=True, **{"lmbda + mu": modulus})
    form = energy * phase.dx(degree=max(degree(u, v, modulus) - 2, 0))
    form += jumps(u, v, phase.dS_ghost, ghost * modulus, extent(phase))
    return form if anchors is None else form + isolated_penalty(u, v, phase, modulus, anchors)


def heat_conduction(
    u: Expr,
    v: Expr,
    phase: Phase,
    conductivity: Scalar = 1.0,
    *,
    ghost: Scalar = 0.1,
    anchors: Regions | ArrayLike | None = None,
) -> ufl.Form:
    r"""The form of heat conduction, with an insulated interface.

    .. math:: \int_\Omega \kappa \nabla u \cdot \nabla v
        + G(\gamma_g \kappa; u, v) + I(\kappa; u, v),

    with the `ghost_penalty` G and the `isolated_penalty` I.

    Args:
        u: The temperature: a trial function, a function, or a part of a mixed one.
        v: Likewise, its test function.
        phase: The conductor.
        conductivity: A scalar.
        ghost: The `ghost_penalty` has the coefficient ``ghost * conductivity``.
        anchors: The regions, or local indices of facets, whose temperature is fixed. If they are
            given, an `isolated_penalty` holds the pieces that touch none of them.

    Example:
        >>> a = physics.heat_conduction(u, v, solid, 2.0, anchors=wall)
        >>> state = cutshape.LinearProblem(a, v * cut.dGamma, bcs=[cutshape.fixed(V, wall)])
        >>> integral(state.solve() * cut.dGamma)  # length times flux over conductivity
        0.3
    """
    check_phase(phase)
    check_fields(u=u, v=v)
    check_scalars(strict=True, conductivity=conductivity)
    check_scalars(ghost=ghost)
    dx = phase.dx(degree=max(degree(u, v, conductivity) - 2, 0))
    form = conductivity * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
    form += ghost_penalty(u, v, phase, ghost * conductivity)
    return form if anchors is None else form + isolated_penalty(u, v, phase, conductivity, anchors)

"""The derivatives of volume, surface and flux integrals."""

from numbers import Integral, Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from cutshape.analytic.interface import Interface
from cutshape.errors import InputError
from cutshape.geometry.cut import Cut, Phase
from cutshape.geometry.degree import estimate_degree


def volume_derivative(phase: Phase, f: Any, *, degree: int | None = None) -> la.Vector:
    r"""The derivative of ``f * phase.dx`` (Theorem 1 of Wegert et al. 2025). Collective.

    For the inside it is :math:`-\int_\Gamma f w / |\nabla\phi|`. For the outside the sign is the
    opposite.

    Args:
        phase: ``cut.inside`` or ``cut.outside``.
        f: A number or a scalar UFL expression that does not depend on phi.
        degree: Polynomials up to this degree are treated exactly. Estimated by default.

    Example:
        >>> automatic = cutshape.Functional(x[1] * solid.dx).gradient(phi)
        >>> np.allclose(analytic.volume_derivative(solid, x[1]).array, automatic.array)
        True
    """
    if not isinstance(phase, Phase):
        raise InputError(f"Expected cut.inside or cut.outside, not {type(phase).__name__}.")
    f, degree = _checked(phase.cut, f, degree, vector=False)
    interface = Interface(phase.cut, degree)
    (values,) = interface.sample([f])
    return interface.integrate(-values if phase is phase.cut.inside else values)


def surface_derivative(cut: Cut, f: Any, *, degree: int | None = None) -> la.Vector:
    r"""The derivative of ``f * cut.dGamma`` (Theorems 2 and 3 of Wegert et al. 2025). Collective.

    .. math:: -\int_\Gamma \frac{\partial_n f \, w}{|\nabla\phi|}
        - \sum_S \int_{\Gamma \cap S} \frac{n_S \cdot [f m] \, w}{|\nabla_S \phi|}.

    The sum is over the facets S. Here :math:`n_S` is the unit vector along :math:`\nabla_S \phi`,
    and m is the co-normal. The jump :math:`[f m]` adds up :math:`f m` from the cells beside S, of
    which the outer boundary has one.

    Args:
        cut: The cut.
        f: A number or a scalar UFL expression that does not depend on phi. It may jump
            between cells.
        degree: Polynomials up to this degree are treated exactly. Estimated by default.

    Example:
        >>> automatic = cutshape.Functional(x[0] * cut.dGamma).gradient(phi)
        >>> np.allclose(analytic.surface_derivative(cut, x[0]).array, automatic.array)
        True
    """
    f, degree = _checked(cut, f, degree, vector=False)
    interface = Interface(cut, degree)
    samples = interface.sample([f, *ufl.grad(f)])
    normal_derivative = np.einsum("icq,ci->cq", samples[1:], interface.normal)
    # -n_S . m is the cosine between the normals of the interface and of the facet.
    cosines = np.einsum("cfi,ci->fc", interface.facet_normals, interface.normal)
    return interface.integrate(-normal_derivative, cosines[:, :, None] * samples[0])


def flux_derivative(cut: Cut, f: Any, *, degree: int | None = None) -> la.Vector:
    r"""The derivative of ``dot(f, cut.normal) * cut.dGamma``. Collective.

    .. math:: -\int_\Gamma \frac{\nabla \cdot f \, w}{|\nabla\phi|}
        + \sum_S \int_{\Gamma \cap S} \frac{[f \cdot \nu] \, w}{|\nabla_S \phi|}.

    The first term is the result of Wegert et al. (2025). The sum, over facets S of normal
    :math:`\nu`, comes from the divergence theorem on each cell. It remains only on the outer
    boundary and where :math:`f \cdot \nu` jumps, which the paper excludes.

    Args:
        cut: The cut.
        f: A vector UFL expression that does not depend on phi.
        degree: Polynomials up to this degree are treated exactly. Estimated by default.

    Example:
        >>> automatic = cutshape.Functional(ufl.dot(x, cut.normal) * cut.dGamma).gradient(phi)
        >>> np.allclose(analytic.flux_derivative(cut, x).array, automatic.array)
        True
    """
    f, degree = _checked(cut, f, degree, vector=True)
    interface = Interface(cut, degree)
    samples = interface.sample([ufl.div(f), *f])
    outflow = np.einsum("icq,cfi->fcq", samples[1:], interface.facet_normals)
    return interface.integrate(-samples[0], outflow)


def _checked(cut: Cut, f: Any, degree: int | None, vector: bool) -> tuple[Any, int]:
    """The integrand, tied to the mesh so that UFL can differentiate it, and its degree."""
    if not isinstance(cut, Cut):
        raise InputError(f"Expected a cutshape.Cut, not {type(cut).__name__}.")
    f = ufl.as_ufl(float(f)) if isinstance(f, Real) else f
    shape = (cut.mesh.geometry.dim,) if vector else ()
    if not isinstance(f, ufl.core.expr.Expr) or f.ufl_shape != shape or f.ufl_free_indices:
        raise InputError(f"f must be a UFL expression of shape {shape}, with no measure.")
    if ufl.algorithms.extract_arguments(f):
        raise InputError("f must have no test or trial function.")
    if any(domain != cut.mesh.ufl_domain() for domain in ufl.domain.extract_domains(f)):
        raise InputError("f must be defined on the mesh of the cut.")
    if any(function is cut.phi for function in ufl.algorithms.extract_coefficients(f)):
        raise InputError(
            "The closed forms hold only if f depends on neither phi nor the normal. "
            "Use cutshape.Functional for such an integrand."
        )
    if degree is None:
        degree = estimate_degree(f)[0]
    if not isinstance(degree, Integral) or degree < 0:
        raise InputError(f"A quadrature degree is a whole number from 0, not {degree!r}.")
    return f + fem.Constant(cut.mesh, np.zeros(shape)), int(degree)

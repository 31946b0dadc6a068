"""A total force, spread evenly over a region."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.domain import extract_domains

from cutshape.errors import InputError
from cutshape.geometry.regions import Region, Regions, one_region
from cutshape.geometry.spread import Size, measures_of
from cutshape.physics.operands import Expr, check_fields


def force(v: Expr, region: Regions, total: Any) -> ufl.Form:
    r"""The load of a total force, spread evenly over a region, whatever the design. Collective.

    .. math:: \frac{1}{|R|} \int_R F \cdot v.

    Keep the region solid. Under a force on a vertex, or on an edge in 3D, the displacement grows
    without bound as the mesh is refined; use facets where that value matters.

    Args:
        v: A test function, or a part of one.
        region: Cells, facets, edges or vertices. Vertices take equal shares.
        total: The sum of the load, in the shape of ``v``: numbers, a `dolfinx.fem.Constant` or a
            UFL expression. For heat, it is the power that flows in.

    Example:
        >>> uh.interpolate(lambda x: x[1])
        >>> integral(ufl.action(physics.force(v, wall, 8.0), uh))  # 8 times the mean of uh
        4.0
    """
    check_fields(v=v)
    first = region[0] if isinstance(region, list | tuple) and region else region
    part = one_region(region, first.mesh if isinstance(first, Region) else None, "force")
    if any(domain != part.mesh.ufl_domain() for domain in extract_domains(v)):
        raise InputError("The region of force is from another mesh than v. Make it on v's mesh.")
    work = ufl.inner(_total(total, v.ufl_shape, part), v) / Size(part)
    terms = [
        (ufl.avg(work) if measure.integral_type() == "interior_facet" else work) * measure
        for measure in measures_of(part)
    ]
    return sum(terms[1:], terms[0])


def _total(total: Any, shape: tuple[int, ...], part: Region) -> Expr:
    """Numbers become a constant, so that all load cases share one compiled form."""
    try:
        listed = isinstance(total, list | tuple)
        if listed and any(isinstance(entry, ufl.core.expr.Expr) for entry in total):
            total = ufl.as_tensor(total)
        if not isinstance(total, ufl.core.expr.Expr):
            numbers = np.asarray(total)
            if numbers.dtype.kind not in "fiu" or not np.isfinite(numbers).all():
                raise ValueError
            total = fem.Constant(part.mesh, numbers.astype(float))
    except (TypeError, ValueError):
        raise InputError(
            f"total must be finite numbers, a fem.Constant or a UFL expression, not {total!r:.60}."
        ) from None
    if total.ufl_shape != shape:
        wanted = f"{shape[0]} components" if len(shape) == 1 else f"shape {shape}"
        raise InputError(
            f"total must {f'have {wanted}' if shape else 'be one number'}, to match v; "
            f"it has shape {total.ufl_shape}."
        )
    if isinstance(total, ufl.classes.Zero):
        return fem.Constant(part.mesh, np.zeros(shape))
    return total

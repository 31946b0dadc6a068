"""Dirichlet conditions on a region."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_constants
from ufl.domain import extract_domains

from cutshape.assembly.compiler import compile_expression
from cutshape.errors import InputError
from cutshape.geometry.regions import Region, Regions, kind_of, one_region
from cutshape.parallel import anywhere, together
from cutshape.quadrature.rules import Array

type Fill = Callable[[], None]


class Fixed(fem.DirichletBC):
    """A Dirichlet condition that knows its region, and so holds the same one on a finer mesh.

    If DOLFINx cannot read the user's value itself, ``fill`` copies it before each use, and
    ``reads`` lists the functions and constants in it.
    """

    def __init__(
        self, bc: fem.DirichletBC, region: Region, fill: Fill | None = None, reads: Any = ()
    ) -> None:
        self._compiled, self.fill = bc._cpp_object, fill
        self.region, self.reads = region, reads

    @property
    def _cpp_object(self) -> Any:
        if self.fill is not None:
            self.fill()
        return self._compiled


def fixed(V: fem.FunctionSpace, region: Regions, value: Any = 0) -> fem.DirichletBC:
    """The Dirichlet condition :math:`u = g` on a region. Collective.

    It acts wherever the phase reaches its dofs, and serves beside those of DOLFINx.

    Args:
        V: The space of the unknown, or a sub-space such as ``V.sub(1)``.
        region: Cells, facets, edges or vertices.
        value: One number for all components, or one for each; a function of x; or a
            `dolfinx.fem.Constant`, a `dolfinx.fem.Function` or a UFL expression, whose later
            changes the condition follows.

    Example:
        >>> a, bc = physics.heat_conduction(u, v, solid), cutshape.fixed(V, wall, 20.0)
        >>> integral(cutshape.LinearProblem(a, None, bcs=[bc]).solve() * cut.dGamma)
        20.0
    """
    if not isinstance(V, fem.FunctionSpace):
        raise InputError(
            f"fixed takes a function space, or V.sub(i), first; not {type(V).__name__}."
        )
    part, shape = one_region(region, V.mesh, "fixed"), tuple(V.value_shape)
    dofs = fem.locate_dofs_topological(V, part.dim, part.indices)
    if not anywhere(V.mesh.comm, len(dofs)):
        raise InputError(
            f"The space has no unknowns on these {kind_of(part)}, so fixed would hold nothing. "
            "Use a continuous space, or impose the value by a term of the form."
        )
    if not callable(value) and not isinstance(value, ufl.core.expr.Expr):
        value = _tensor(value, V)
    if isinstance(value, ufl.core.expr.Expr):
        _check_expression(value, V)
    element = V.ufl_element()
    nodal = not element.is_mixed and V.element.interpolation_ident
    blocked = nodal and V.dofmap.bs == V.value_size
    if blocked and isinstance(value, fem.Constant) and value.ufl_shape == shape:
        return Fixed(fem.dirichletbc(value, dofs, V), part)

    same = isinstance(value, fem.Function) and value.ufl_element() == element
    g = value if same else fem.Function(V.collapse()[0] if len(V.component()) else V)
    pairs = fem.locate_dofs_topological((V, g.function_space), part.dim, part.indices)
    fill = None if same else _filler(g, value, pairs[1])
    with together(V.mesh.comm, "Evaluating the value of fixed", InputError):
        if fill is not None:
            fill()
        if not np.isfinite(g.x.array[pairs[1]]).all():
            raise InputError("The value of fixed is NaN or infinite somewhere on its region.")
    bc = fem.dirichletbc(g, pairs, V)
    if isinstance(value, ufl.core.expr.Expr):
        return Fixed(bc, part, fill, [*extract_coefficients(value), *extract_constants(value)])
    return Fixed(bc, part)


def _tensor(value: Any, V: fem.FunctionSpace) -> Any:
    """Numbers as a constant, or a list that holds UFL as one expression."""
    try:
        if isinstance(value, list | tuple) and any(
            isinstance(v, ufl.core.expr.Expr) for v in value
        ):
            return ufl.as_tensor(value)
        numbers = np.asarray(value)
        if numbers.dtype.kind not in "fiu" or not np.isfinite(numbers).all():
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            "The value of fixed must be finite numbers, a fem.Constant, a fem.Function or a "
            f"function of x, not {value!r:.60}. To hold one component, pass V.sub(i)."
        ) from None
    filled = numbers if numbers.ndim else np.full(tuple(V.value_shape), numbers)
    return fem.Constant(V.mesh, filled.astype(float))


def _check_expression(value: Any, V: fem.FunctionSpace) -> None:
    if value.ufl_shape not in ((), tuple(V.value_shape)):
        raise InputError(
            f"The value of fixed has shape {value.ufl_shape}, but the space has "
            f"{tuple(V.value_shape)}. Give one number, or one for each component."
        )
    if extract_arguments(value):
        raise InputError("The value of fixed cannot hold a test or trial function.")
    fields = extract_coefficients(value)
    if any(domain != V.mesh.ufl_domain() for f in fields for domain in extract_domains(f)):
        raise InputError("The value of fixed is a function of another mesh. Interpolate it first.")


def _filler(g: fem.Function, value: Any, dofs: NDArray[np.int32]) -> Fill:
    """What interpolates a value on the cells that hold some dofs, with no communication."""
    space = g.function_space
    nodes = np.zeros(len(g.x.array) // space.dofmap.bs, dtype=bool)
    nodes[dofs // space.dofmap.bs] = True
    cells = np.flatnonzero(nodes[space.dofmap.list].any(axis=1)).astype(np.int32)
    size = space.value_size
    sources, start = [], 0
    for leaf in _leaves(g):
        rows = range(start, start := start + leaf.function_space.value_size)
        sources.append((leaf, _source(value, leaf.function_space, rows, size)))

    def fill() -> None:
        for leaf, source in sources if len(cells) else ():
            leaf.interpolate(source, cells)

    return fill


def _source(value: Any, space: fem.FunctionSpace, rows: range, size: int) -> Any:
    """Some of the components of a value, in a form that DOLFINx interpolates."""
    if isinstance(value, fem.Constant):
        return lambda x: _values(np.reshape(value.value, (-1, 1)), size, x)[rows]
    if not isinstance(value, ufl.core.expr.Expr):
        return lambda x: _values(value(x), size, x)[rows]
    flat = [value[i] for i in np.ndindex(value.ufl_shape)] if value.ufl_shape else [value] * size
    chosen = ufl.as_vector([flat[row] for row in rows]) if len(rows) > 1 else flat[rows[0]]
    # A component that is a plain number would name no mesh.
    chosen += fem.Constant(space.mesh, np.zeros(chosen.ufl_shape))
    points = space.element.interpolation_points
    return compile_expression(chosen, points, space.mesh.comm, "the value of fixed")


def _values(given: Any, size: int, x: Array) -> Array:
    """What a function of x returned, with a row for each component."""
    count = x.shape[1]
    if isinstance(given, list | tuple):
        given = [np.broadcast_to(row, count) for row in given]
    values = np.asarray(given)
    if values.shape == (size,) and size != count:
        values = values[:, None]
    rows = values.shape[0] if values.ndim == 2 else 1
    if values.dtype.kind not in "fiu" or values.ndim > 2 or rows not in (1, size):
        raise InputError(
            f"The function of fixed must return real values of shape ({size}, points), not "
            f"{values.dtype} ones of shape {values.shape}."
        )
    return np.array(np.broadcast_to(values, (size, count)), dtype=float)


def _leaves(function: fem.Function) -> list[fem.Function]:
    if not function.ufl_element().is_mixed:
        return [function]
    parts = (function.sub(i) for i in range(function.function_space.num_sub_spaces))
    return [leaf for part in parts for leaf in _leaves(part)]

"""Assembly of UFL forms on the current cut."""

from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import NDArray

from cutshape.assembly.forms import CutForm, check_form
from cutshape.assembly.matrices import assemble_rows, to_petsc
from cutshape.assembly.submeshes import EntityMaps, keep_maps
from cutshape.caches import beside
from cutshape.errors import InputError, SolveError
from cutshape.geometry.grid import accumulate, zeros_like
from cutshape.parallel import anywhere, total
from cutshape.timing import timed

NOT_FINITE = (
    "{} is not finite. The likely cause is an integrand that is undefined somewhere in its "
    "domain, such as a root or a logarithm of a negative number, or a division by zero. Guard it "
    "with ufl.max_value or ufl.conditional, and check the coefficients for NaN. If a high power "
    "overflows, divide its base by a typical size."
)


def check_finite(comm: Any, values: Any, what: str) -> None:
    """Raise on every rank if an assembled quantity has NaN or infinity."""
    if anywhere(comm, ~np.isfinite(values)):
        raise SolveError(NOT_FINITE.format(what))


def prepared(form: ufl.Form) -> CutForm:
    """The `CutForm` of a user's form, kept for as long as that form lives."""
    if not isinstance(form, ufl.Form) or form.empty():
        raise InputError(f"Expected a UFL form with at least one integral, not {form!r:.60}.")
    # A form takes no weak reference. This is the place that UFL offers to frameworks instead.
    cache = form._cache  # noqa: SLF001
    if "cutshape" not in cache:
        cache["cutshape"] = CutForm(ufl.Form(list(form.integrals())))
    result: CutForm = cache["cutshape"]
    return result


def form(form: ufl.Form, *, entity_maps: EntityMaps = None) -> fem.Form:
    r"""The DOLFINx form for the current level set. Collective.

    It integrates over :math:`\Omega = \{\phi < 0\}` as that is now.

    Cut measures may be mixed with tagged and untagged measures of your own. Call it again
    after the level set changes; nothing is recompiled. As in DOLFINx, ``entity_maps`` are
    those of any submeshes that the form reads.

    Example:
        >>> part = fem.assemble_scalar(cutshape.form(1 * solid.dx))
        >>> round(msh.comm.allreduce(part), 6)
        0.6
    """
    keep_maps(form, entity_maps)
    return prepared(form).bind()


@timed("assemble")
def assemble_scalar(form: ufl.Form, *, entity_maps: EntityMaps = None) -> float:
    r"""The value of a form with no arguments, summed over ranks. Collective.

    For ``f * solid.dx``, that is :math:`\int_\Omega f`.

    Example:
        >>> round(cutshape.assemble_scalar(x[0] ** 2 * solid.dx), 6)  # 0.6**3 / 3
        0.072
    """
    check_form(form, 0, "The form of assemble_scalar")
    keep_maps(form, entity_maps)
    if form.empty():
        return 0.0
    bound = prepared(form).bind()
    value = total(bound.mesh.comm, fem.assemble_scalar(bound))
    check_finite(bound.mesh.comm, value, "An integral")
    return value


def assemble_vector(form: ufl.Form, *, entity_maps: EntityMaps = None) -> la.Vector:
    """The vector of a linear form, with its ghosts updated. Collective.

    :math:`b_i = L(v_i)`, for each basis function :math:`v_i`.

    Example:
        >>> b = cutshape.assemble_vector(v * solid.dx)
        >>> round(msh.comm.allreduce(float(b.array[: b.index_map.size_local].sum())), 6)
        0.6
    """
    check_form(form, 1, "The form of assemble_vector")
    keep_maps(form, entity_maps)
    comm = prepared(form).mesh.comm
    vector = new_vector(form.arguments()[0].ufl_function_space())
    add_vector(vector.array, form)
    check_finite(comm, vector.array, "A vector")
    return accumulate(vector)


def assemble_matrix(form: ufl.Form, *, entity_maps: EntityMaps = None) -> PETSc.Mat:
    """The assembled PETSc matrix of a bilinear form. Collective.

    :math:`A_{ij} = a(u_j, v_i)`, for the basis functions :math:`u_j` and :math:`v_i`.

    It spans the whole spaces. Rows that no integral touches are zero, with room for their
    diagonal if the two spaces are the same.

    Example:
        >>> mass = cutshape.assemble_matrix(u * v * solid.dx)
        >>> round(mass.getRowSum().sum(), 6)
        0.6
    """
    check_form(form, 2, "The form of assemble_matrix")
    keep_maps(form, entity_maps)
    compiled = prepared(form)
    test, trial = (argument.ufl_function_space() for argument in form.arguments())
    rows, columns = assemble_rows(compiled, diagonal=test == trial)
    check_finite(test.mesh.comm, rows.data.sum(), "A matrix")
    numbers = np.append(np.arange(*columns.local_range), columns.ghosts)
    retained = np.ones(len(rows.indptr) - 1, dtype=bool)
    lent = to_petsc(test.mesh.comm, rows, retained, numbers, columns.size_local)
    del rows
    matrix = lent.duplicate(copy=True)  # which the user may extend
    lent.destroy()
    return matrix


def new_vector(space: fem.FunctionSpace) -> la.Vector:
    """A zero vector of a space."""
    make = partial(la.vector, space.dofmap.index_map, space.dofmap.index_map_bs)
    return zeros_like(beside(space).once(la.Vector, make))


@timed("assemble")
def add_vector(array: NDArray[np.float64], form: ufl.Form) -> NDArray[np.float64]:
    """Add this rank's part of a linear form, which may be empty, to an array. Collective."""
    if not form.empty():
        fem.assemble_vector(array, prepared(form).bind())
    return array

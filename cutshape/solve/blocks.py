"""Forms as blocks: one per unknown function, and one per field of a mixed element."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments

from cutshape.assembly.forms import check_form, pinned, simplified
from cutshape.errors import InputError
from cutshape.solve.ties import check_fluxes
from cutshape.solve.unknowns import Unknowns


def test_spaces(a: Any) -> list[fem.FunctionSpace]:
    """The test space of each row of a bilinear form or of a table of them."""
    rows = a if isinstance(a, Sequence) else [a]
    tests = [
        ((index, argument.part() or 0), argument)
        for index, row in enumerate(rows)
        for form in (row if isinstance(row, Sequence) else [row])
        if isinstance(form, ufl.Form)
        for argument in form.arguments()
        if argument.number() == 0
    ]
    if not tests:
        check_form(a, 2, "a")
    ordered = sorted(dict.fromkeys(tests), key=lambda entry: entry[0])
    return [test.ufl_function_space() for _, test in ordered]


def rows_of(forms: Any, spaces: Sequence[fem.FunctionSpace], what: str) -> list[ufl.Form]:
    """One linear form per space, from a form or from a list of them."""
    given = _listed(forms, len(spaces), what)
    return [
        _block(form, [(i, space)], len(spaces), not isinstance(forms, Sequence), what)
        for i, (form, space) in enumerate(zip(given, spaces, strict=True))
    ]


def table_of(forms: Any, spaces: Sequence[fem.FunctionSpace], what: str) -> list[list[ufl.Form]]:
    """One bilinear form per pair of spaces, from a form or from a list of lists of them."""
    count, whole = len(spaces), not isinstance(forms, Sequence)
    given = [_listed(row, count, f"Each row of {what}") for row in _listed(forms, count, what)]
    return [
        [_block(given[i][j], [(i, V), (j, W)], count, whole, what) for j, W in enumerate(spaces)]
        for i, V in enumerate(spaces)
    ]


def _listed(forms: Any, count: int, what: str) -> Sequence[Any]:
    if not isinstance(forms, Sequence):
        return [forms] * count
    if len(forms) != count:
        raise InputError(f"{what} has {len(forms)} blocks, but there are {count} unknowns.")
    return forms


def _block(
    form: Any, place: list[tuple[int, fem.FunctionSpace]], count: int, whole: bool, what: str
) -> ufl.Form:
    """The part of a form whose arguments are those of ``place``, with their parts removed."""
    if form is None or isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, int) and form == 0):
        return ufl.Form([])
    check_form(form, len(place), what)
    mapping = {}
    for argument in form.arguments():
        index, space = place[argument.number()]
        if whole and count > 1 and argument.part() is None:
            raise InputError(
                f"With several unknowns, {what} must be a list of blocks, or be written with "
                "the test and trial functions of a ufl.MixedFunctionSpace."
            )
        if argument.part() not in (None, index):
            mapping[argument] = ufl.zero(*argument.ufl_shape)
        elif argument.ufl_function_space() == space:
            mapping[argument] = ufl.Argument(space, argument.number())
        else:
            raise InputError(
                f"A test or trial function of {what} is not on the space of its unknown. Create "
                "u, the test and the trial function on the same FunctionSpace object."
            )
    return _replaced(pinned(form), mapping, len(place))


def by_field(table: list[list[ufl.Form]], unknowns: Unknowns) -> list[list[ufl.Form]]:
    """Split the blocks of mixed elements, so that each field keeps its own block size."""
    fields = unknowns.fields

    def alone(field: Any, number: int) -> dict[ufl.Argument, Any]:
        space = unknowns.spaces[field.function]
        argument = ufl.Argument(field.tied or field.space, number)
        if space is field.space:
            return {ufl.Argument(space, number): argument}
        entries = [
            argument[index] if other is field else ufl.zero()
            for other in fields
            if other.function == field.function
            for index in np.ndindex(other.space.value_shape)
        ]
        return {ufl.Argument(space, number): ufl.as_vector(entries)}

    rows = [
        [_replaced(table[f.function][g.function], alone(f, 0) | alone(g, 1), 2) for g in fields]
        for f in fields
    ]
    for field, row in zip(fields, rows, strict=True):
        if unknowns.periodic is not None and field.images is None:
            check_fluxes(row, field.space, all(other.images is None for other in fields))
    return rows


def _replaced(form: ufl.Form, mapping: dict[Any, Any], rank: int) -> ufl.Form:
    if form.empty() or all(
        isinstance(new, ufl.Argument) and new == old for old, new in mapping.items()
    ):
        return form
    integrals = simplified(ufl.replace(form, mapping)).integrals()
    return ufl.Form([i for i in integrals if len(extract_arguments(i.integrand())) == rank])


def applied(form: ufl.Form, function: fem.Function) -> ufl.Form:
    """A form, possibly empty, with a function in place of its last argument."""
    return form if form.empty() else ufl.replace(form, {form.arguments()[-1]: function})


def without_views(form: ufl.Form, functions: Sequence[fem.Function]) -> ufl.Form:
    """Write ``w.sub(i)`` and ``w.split()`` as parts of ``w``, so that UFL can differentiate."""
    mapping = {}
    for view in () if form.empty() else form.coefficients():
        for whole in functions:
            if view is not whole and view.x._cpp_object is whole.x._cpp_object:
                mapping[view] = _part(whole, view.function_space.component())
    return ufl.replace(form, mapping) if mapping else form


def _part(whole: fem.Function, component: Sequence[int]) -> Any:
    entries = [whole[index] for index in np.ndindex(whole.ufl_shape)]
    space = whole.function_space
    for i in component:
        if space.ufl_element().is_symmetric:  # its parts are the independent components
            start = np.arange(space.value_size).reshape(space.value_shape)
            entries = entries[start[np.tril_indices(len(start))][i] :]
        else:
            entries = entries[sum(space.sub(k).value_size for k in range(i)) :]
        space = space.sub(i)
    table = np.empty(space.value_shape, dtype=object)
    for entry, index in zip(entries, np.ndindex(space.value_shape), strict=False):
        table[index] = entry
    return ufl.as_tensor(table.tolist())

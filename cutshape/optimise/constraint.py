"""Constraints."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real

import numpy as np

from cutshape.derivatives.functional import Functional
from cutshape.errors import InputError


@dataclass(frozen=True)
class Constraint:
    r""":math:`C(\phi) = c`, or one or both of :math:`l \le C(\phi) \le u`, for a functional C.

    Args:
        functional: What to constrain. It may depend on problems.
        equals: The value that it must have.
        lower: The least value that it may have.
        upper: The greatest.
        name: Its heading in the progress lines and the history.

    Example:
        >>> area = cutshape.Functional(1 * solid.dx)
        >>> limit = cutshape.Constraint(area, upper=0.7, name="area")
        >>> result = cutshape.Optimiser(-area, phi, constraints=[limit], verbose=False).run()
        >>> round(result.constraints[0], 2)
        0.7
    """

    functional: Functional
    _: KW_ONLY
    equals: float | None = None
    lower: float | None = None
    upper: float | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.functional, Functional):
            raise InputError(
                f"A Constraint takes a cutshape.Functional, not {type(self.functional).__name__}."
            )
        if not isinstance(self.name, str | None):
            raise InputError(f"The name of a Constraint must be a string, not {self.name!r}.")
        given = [bound for bound in (self.equals, self.lower, self.upper) if bound is not None]
        if not given or (self.equals is not None and len(given) > 1):
            raise InputError("A Constraint takes either equals, or one or both of lower and upper.")
        if not all(isinstance(bound, Real) and np.isfinite(float(bound)) for bound in given):
            raise InputError(f"The bounds of a Constraint must be finite numbers, not {given}.")
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise InputError(f"lower ({self.lower}) must be less than upper ({self.upper}).")


def rows_of(constraint: Constraint) -> list[tuple[int, float, bool]]:
    """(sign, bound, is an equality), each meaning sign * (value - bound) <= 0 or == 0."""
    rows = (1, constraint.equals, True), (-1, constraint.lower, False), (1, constraint.upper, False)
    return [(sign, float(bound), equal) for sign, bound, equal in rows if bound is not None]

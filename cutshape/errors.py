"""The exceptions that cutshape raises."""


class CutShapeError(Exception):
    """The base of every error of cutshape. Its message names the cause.

    A file that cannot be read or written, a failed solve and bad values on any rank's part of the
    mesh are raised on every rank. A bad argument, and any error of a shape, may reach only the
    ranks that cause it. If such an error is not caught, it ends the whole job.

    Example:
        >>> issubclass(cutshape.SolveError, cutshape.CutShapeError)
        True
    """


class InputError(CutShapeError, ValueError):
    """An argument or a file that cutshape cannot work with.

    Example:
        >>> physics.lame(1.0, 0.7)
        Traceback (most recent call last):
        cutshape.errors.InputError: poisson must be below 0.5, not 0.7.
    """


class SolveError(CutShapeError, RuntimeError):
    """A problem or an integral that has no finite answer for the current design.

    Example:
        >>> cutshape.assemble_scalar(ufl.ln(x[0] - 2) * solid.dx)
        Traceback (most recent call last):
        cutshape.errors.SolveError: An integral is not finite. ...
    """


class OperandError(InputError, TypeError):
    """An operation that does not apply to what it was given."""

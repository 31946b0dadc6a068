"""The exceptions that cutshape raises. Each is raised on every rank."""


class CutShapeError(Exception):
    """Base class of every cutshape error."""


class InputError(CutShapeError, ValueError):
    """An argument or a file that cutshape cannot work with."""


class SolveError(CutShapeError, RuntimeError):
    """A problem or an integral that has no finite answer for the current design."""


class OperandError(InputError, TypeError):
    """An operation that does not apply to what it was given."""

"""What the loop asks of a method."""

from collections.abc import Callable
from dataclasses import dataclass

from dolfinx import fem

from cutshape.levelset import Hilbertian, NodalUpdate, Redistance
from cutshape.optimise.iterate import Iterate
from cutshape.optimise.state import State


@dataclass(frozen=True)
class Outcome:
    """What one call of `Method.advance` has come to.

    Args:
        iterate: The accepted design, or None if the method found none. It then needs a reason.
        step: For the history: the furthest that the interface was asked to move, in cells.
        reason: Why to stop, if it is time.
        converged: Whether it stops because its stopping rule is met. A run whose design misses a
            constraint is not reported as converged, whatever this says.

    Example:
        >>> class Idle(cutshape.NullSpace):
        ...     def advance(self, iterate, state):
        ...         return cutshape.Outcome(None, reason="it has been told to rest")
        >>> area = cutshape.Functional(1 * solid.dx)
        >>> cutshape.Optimiser(area, phi, method=Idle(), verbose=False).run().reason
        'it has been told to rest'
    """

    iterate: Iterate | None
    step: float = 0.0
    reason: str = ""
    converged: bool = False


class Method[S: State]:
    r"""The base of the methods that move a sharp interface. ``S`` is the class of its `State`.

    A method is a map :math:`(\phi_k, s_k) \mapsto (\phi_{k+1}, s_{k+1})` of the design and a state.

    A method holds settings only, so one can serve many runs. The `Optimiser` supplies the rest:
    the layout stage, kept regions, rules of shape, refinements, checkpoints and the check.

    Attributes:
        extension: The part from `cutshape.levelset` that `Iterate.speed` uses.
        motion: The part that `Iterate.moved` moves the level set with.
        reinitialisation: The part that then makes it a distance again.

    Example:
        >>> class Steepest(cutshape.Method[cutshape.State]):
        ...     def start(self):
        ...         return cutshape.State()
        ...
        ...     def advance(self, iterate, state):
        ...         speed = iterate.speed(iterate.gradient)
        ...         trial = iterate.moved(0.2 * speed / iterate.cells(speed))
        ...         if trial.objective < iterate.objective:
        ...             return cutshape.Outcome(trial, step=0.2)
        ...         return cutshape.Outcome(None, reason="no step pays", converged=True)
        >>> J = cutshape.Functional((x[0] - 0.3) * solid.dx)
        >>> round(cutshape.Optimiser(J, phi, method=Steepest(), verbose=False).run().objective, 3)
        -0.045
    """

    extension: Callable[..., fem.Function] = Hilbertian(length=2.0)
    motion: Callable[..., None] = NodalUpdate()
    reinitialisation: Callable[..., None] = Redistance(width=1.25)

    def start(self) -> S:
        """A fresh state: for the first design on each mesh, and after the problem has changed.

        Example:
            >>> isinstance(cutshape.NullSpace().start(), cutshape.State)
            True
        """
        raise NotImplementedError

    def advance(self, iterate: Iterate, state: S) -> Outcome:
        """Take one step from the current design, and update ``state`` in place. Collective.

        Example:
            >>> class Hasty(cutshape.NullSpace):
            ...     def advance(self, iterate, state):
            ...         outcome = super().advance(iterate, state)
            ...         return cutshape.Outcome(outcome.iterate, outcome.step, "one step will do")
            >>> area = cutshape.Functional(1 * solid.dx)
            >>> cutshape.Optimiser(area, phi, method=Hasty(), verbose=False).run().iterations
            1
        """
        raise NotImplementedError

"""Rules that keep a design makeable. Pass them to `cutshape.Optimiser` as ``rules=[...]``."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from cutshape.errors import InputError
from cutshape.levelset.part import check_positive

__all__ = ["Casting", "Cyclic", "Extrusion", "MinGap", "MinThickness", "Mirror", "Overhang"]


@dataclass(frozen=True)
class MinThickness:
    """No member of ``cut.inside`` is thinner than ``size``, in the units of the mesh.

    A ball of that diameter, laid against the interface from within, meets no opposite face.

    A member on the boundary of the mesh is measured from that boundary, even if it is a plane of
    symmetry.

    Example:
        >>> phi.interpolate(lambda x: abs(x[0] - 0.5) - 0.35)
        >>> area, rules = cutshape.Functional(1 * solid.dx), [manufacturing.MinThickness(0.4)]
        >>> rib = shapes.box([0.49, 0], [0.51, 1])
        >>> result = cutshape.Optimiser(area, phi, keep_solid=rib, rules=rules, verbose=False).run()
        >>> result.converged, result.objective > 0.4
        (True, True)
    """

    size: float

    def __post_init__(self) -> None:
        check_positive(self, "size")


@dataclass(frozen=True)
class MinGap:
    """No hole, and no gap between members, is narrower than ``size``, in the units of the mesh.

    A ball of that diameter, laid against the interface from outside, meets no opposite face.

    Void that borders on the boundary of the mesh is open to the outside, and so is no gap.

    Example:
        >>> phi.interpolate(lambda x: 0.35 - abs(x[0] - 0.5))
        >>> void, rules = cutshape.Functional(1 * cut.outside.dx), [manufacturing.MinGap(0.4)]
        >>> slot = shapes.box([0.49, 0], [0.51, 1])
        >>> result = cutshape.Optimiser(void, phi, keep_void=slot, rules=rules, verbose=False).run()
        >>> result.converged, result.objective > 0.4
        (True, True)
    """

    size: float

    def __post_init__(self) -> None:
        check_positive(self, "size")


@dataclass(frozen=True)
class Mirror:
    r"""The design is its own image in the plane through ``point`` with this ``normal``.

    :math:`x \in \Omega` just when :math:`x - 2 ((x - p) \cdot n) \, n \in \Omega`, for a unit n.

    Where that image is outside the mesh, the design is void.

    Example:
        >>> J = cutshape.Functional((x[0] - 0.2 - 0.4 * x[1]) * solid.dx)  # it favours a wedge
        >>> rules = [manufacturing.Mirror([0, 0.5], [0, 1])]
        >>> result = cutshape.Optimiser(J, phi, rules=rules, verbose=False).run()
        >>> round(integral(x[1] * solid.dx) / integral(1 * solid.dx), 2)
        0.5
    """

    point: Sequence[float]
    normal: Sequence[float]

    def __post_init__(self) -> None:
        _settle(self, "point", "normal")


@dataclass(frozen=True)
class Cyclic:
    r"""The design repeats ``count`` times around the ``axis`` through ``point``.

    :math:`\Omega` is its own image under a turn by :math:`2 \pi` over the count.

    In 2D the axis is ``(0, 0, 1)``. Where an image is outside the mesh, the design is void.

    Example:
        >>> phi.interpolate(shapes.ball([0.5, 0.5], 0.4))
        >>> J = cutshape.Functional(((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2 - 0.1) * solid.dx)
        >>> rules = [manufacturing.Cyclic([0.5, 0.5], [0, 0, 1], 4)]
        >>> result = cutshape.Optimiser(J, phi, rules=rules, verbose=False).run()
        >>> round(integral(x[0] * solid.dx) / integral(1 * solid.dx), 2)  # not 0.4
        0.5
    """

    point: Sequence[float]
    axis: Sequence[float]
    count: int

    def __post_init__(self) -> None:
        _settle(self, "point", "axis")
        check_positive(self, "count", whole=True)
        if self.count < 2:
            raise InputError(f"count of Cyclic must be 2 or more, not {self.count!r}.")


@dataclass(frozen=True)
class Extrusion:
    r"""The design is a profile drawn along ``direction``, and trimmed to the mesh.

    If :math:`x \in \Omega`, so is each :math:`x + t d` in the mesh.

    Example:
        >>> J = cutshape.Functional((x[0] - 0.2 - 0.4 * x[1]) * solid.dx)  # it favours a wedge
        >>> rules = [manufacturing.Extrusion([0, 1])]
        >>> result = cutshape.Optimiser(J, phi, rules=rules, verbose=False).run()
        >>> round(result.objective, 2), round(integral(1 * cut.dGamma), 2)  # the strip x < 0.4
        (-0.08, 1.0)
    """

    direction: Sequence[float]

    def __post_init__(self) -> None:
        _settle(self, "direction")


@dataclass(frozen=True)
class Casting:
    r"""Two mould halves can be drawn along and against ``direction``.

    For each x, the set :math:`\{t : x + t d \in \Omega\}` is one interval at most. The parting
    surface is free.

    Example:
        >>> phi.interpolate(lambda x: abs(abs(x[0] - 0.5) - 0.25) - 0.15)  # two strips
        >>> J = cutshape.Functional((abs(abs(x[0] - 0.5) - 0.25) - 0.15) * solid.dx)
        >>> rules = [manufacturing.Casting([1, 0])]
        >>> result = cutshape.Optimiser(J, phi, rules=rules, verbose=False).run()
        >>> round(integral(1 * cut.dGamma))  # one strip, with two faces
        2
    """

    direction: Sequence[float]

    def __post_init__(self) -> None:
        _settle(self, "direction")


@dataclass(frozen=True)
class Overhang:
    r"""The design prints without supports, layer by layer along ``direction``.

    :math:`n \cdot d \ge -\sin\alpha` on the interface, for its outward normal n and a unit d.

    The build plate is the lowest plane of the mesh. Every point has solid beneath it, within a
    cone whose half-angle is ``angle`` degrees, so a smaller angle is stricter.

    Example:
        >>> phi.interpolate(shapes.ball([0.5, 0.6], 0.25))
        >>> area, lamp = cutshape.Functional(1 * solid.dx), shapes.ball([0.5, 0.6], 0.15)
        >>> rules = [manufacturing.Overhang([0, 1])]
        >>> optimiser = cutshape.Optimiser(area, phi, keep_solid=lamp, rules=rules, verbose=False)
        >>> result = optimiser.run()
        >>> integral((1 - x[1]) * solid.ds) > 0  # a prop reaches the plate
        True
    """

    direction: Sequence[float]
    angle: float = 45

    def __post_init__(self) -> None:
        _settle(self, "direction")
        if not isinstance(self.angle, Real) or not 5 <= float(self.angle) <= 85:
            raise InputError(
                f"angle of Overhang is in degrees from its direction, between 5 and 85, "
                f"not {self.angle!r}."
            )


type Rule = MinThickness | MinGap | Mirror | Cyclic | Extrusion | Casting | Overhang


def _settle(rule: Rule, *names: str) -> None:
    """Store points and directions as tuples of numbers, and refuse anything else."""
    for name in names:
        given, what = getattr(rule, name), f"{name} of {type(rule).__name__}"
        vector = np.asarray(given, dtype=object)
        numbers = vector.shape in ((2,), (3,)) and all(isinstance(x, Real) for x in vector)
        if not numbers or not np.isfinite(vector.astype(float)).all():
            raise InputError(f"{what} must be 2 or 3 finite numbers, not {given!r:.60}.")
        if name != "point" and not vector.any():
            raise InputError(f"{what} is zero, and so has no direction.")
        object.__setattr__(rule, name, tuple(map(float, vector)))

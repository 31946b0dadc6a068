"""Rules that keep a design makeable. Pass them to `cutshape.Optimiser` as ``rules=[...]``."""

from dataclasses import dataclass

from cutshape.levelset.part import check_positive

__all__ = ["MinGap", "MinThickness"]


@dataclass(frozen=True)
class MinThickness:
    """No member of ``cut.inside`` is thinner than ``size``, in the units of the mesh.

    A member on the boundary of the mesh is measured from that boundary, even if it is a plane of
    symmetry.
    """

    size: float

    def __post_init__(self) -> None:
        check_positive(self, "size")


@dataclass(frozen=True)
class MinGap:
    """No hole, and no gap between members, is narrower than ``size``, in the units of the mesh.

    Void that borders on the boundary of the mesh is open to the outside, and so is no gap.
    """

    size: float

    def __post_init__(self) -> None:
        check_positive(self, "size")

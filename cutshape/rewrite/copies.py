"""Keeping the copies on a finer mesh in step with what ``before_step`` sets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from cutshape.parallel import anywhere
from cutshape.quadrature.rules import Array
from cutshape.transient.run import Run
from cutshape.transient.settings import Setting


@dataclass
class Copy:
    """Data on the finer mesh: what it is made from, where it is, and how to make it again."""

    sources: list[Setting]
    target: Setting
    fill: Callable[[], None]
    seen: list[Array] = field(default_factory=list)

    def differs(self) -> bool:
        """Whether the sources have changed on this rank since `follow`."""
        arrays = (source.array for source in self.sources)
        return not self.seen or not all(map(np.array_equal, arrays, self.seen))

    def follow(self) -> None:
        """Make it again. Collective."""
        self.fill()
        self.seen = [source.array.copy() for source in self.sources]


def dictate(run: Run, twin: Run, copies: Sequence[Copy]) -> None:
    """Give a run on the finer mesh the record of its original. Collective."""
    comm, schedule = run.unknowns.comm, run.schedule
    moving = [copy for copy in copies if any(map(schedule.sets, copy.sources))]
    for copy in moving:
        copy.seen = []
    twin.schedule.watch(copy.target for copy in moving)

    def before_step(k: int) -> None:
        schedule.replay(k)
        for copy in moving:
            if anywhere(comm, copy.differs()):
                copy.follow()

    with schedule.rewound(), twin.schedule.rewound():
        twin.schedule.dictate(before_step)
    twin.schedule.replay(run.steps - 1)  # as the original has left its own

"""Noticing that the user has changed an input, whatever runs have set since."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from mpi4py import MPI

import ufl

from cutshape.solve.equations import Equations
from cutshape.solve.inputs import Inputs
from cutshape.transient.integral import runs_in


class Watch(Inputs):
    """The inputs of some forms and problems, as they are before the first step of any run."""

    def __init__(
        self, comm: MPI.Comm, forms: list[ufl.Form], problems: Sequence[Equations]
    ) -> None:
        self._runs = runs_in(problems)
        prescribed = [problem.unknowns.prescribed for problem in problems]
        versions = [lambda run=run: run.schedule.version for run in self._runs]
        super().__init__(comm, forms, *prescribed, *versions)

    @contextmanager
    def _at_start(self) -> Iterator[None]:
        with ExitStack() as stack:
            for run in self._runs:
                stack.enter_context(run.at_start())
            yield

    def changed(self) -> bool:
        for run in self._runs:
            with run.at_start():
                run.review()
        with self._at_start():
            return super().changed()

    def remember(self) -> None:
        with self._at_start():
            super().remember()

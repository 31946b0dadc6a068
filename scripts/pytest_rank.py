"""One rank of a parallel test run: `mpiexec -n N python -m scripts.pytest_rank FOLDER OPTION...`.

Rank 0 prints, and every other rank r writes to FOLDER/r.log. The first failure ends the job,
because the other ranks could wait for the failed one for ever.
"""

import os
import sys
import time
from pathlib import Path

from mpi4py import MPI

import pytest


class EndAtFailure:
    """Reports at once, since the teardown of a test waits for the other ranks."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.failed:
            print(f"\nFAILED {report.nodeid}\n{report.longreprtext}")
            print(*(f"--- {title}\n{text}" for title, text in report.sections), sep="\n")
            self.end(1)

    def end(self, status: int) -> None:
        sys.stdout.flush()
        time.sleep(2)  # lets other ranks that failed finish their reports
        self.comm.Abort(status)
        os._exit(status)  # MPICH returns once it has told the launcher


def main(folder: str, *options: str) -> None:
    comm = MPI.COMM_WORLD
    own = Path(folder, str(comm.rank))
    if comm.rank > 0:
        with own.with_suffix(".log").open("w") as log:
            os.dup2(log.fileno(), sys.stdout.fileno())
            os.dup2(log.fileno(), sys.stderr.fileno())
    os.environ["HYPOTHESIS_STORAGE_DIRECTORY"] = f"{own}-hypothesis"

    ending = EndAtFailure(comm)
    status = pytest.main(["-p", "no:cacheprovider", f"--basetemp={own}", *options], [ending])
    if status != 0:
        ending.end(int(status))


if __name__ == "__main__":
    main(*sys.argv[1:])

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


def main(folder: str, *options: str) -> None:
    comm = MPI.COMM_WORLD
    own = Path(folder, str(comm.rank))
    if comm.rank > 0:
        with own.with_suffix(".log").open("w") as log:
            os.dup2(log.fileno(), sys.stdout.fileno())
            os.dup2(log.fileno(), sys.stderr.fileno())
    os.environ["HYPOTHESIS_STORAGE_DIRECTORY"] = f"{own}-hypothesis"

    status = pytest.main(["-x", "-p", "no:cacheprovider", f"--basetemp={own}", *options])
    if status != 0:
        sys.stdout.flush()
        time.sleep(2)  # lets other ranks that failed finish their reports
        comm.Abort(int(status))


if __name__ == "__main__":
    main(*sys.argv[1:])

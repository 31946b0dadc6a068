"""A rank that fails ends the job, with its reason."""

import subprocess
import sys

import pytest

SCRIPT = """
import os, signal, sys
import cutshape
from mpi4py import MPI

try:
    sys.exit(7)
except SystemExit:
    pass
if MPI.COMM_WORLD.rank == 1:
    {}
MPI.COMM_WORLD.barrier()
"""


@pytest.mark.parametrize(
    ("line", "status", "reason"),
    [
        ("open('missing.step')", 1, "FileNotFoundError"),
        ("raise SystemExit(3)", 3, "SystemExit: 3"),
        ("sys.excepthook = print; os.kill(os.getpid(), signal.SIGINT)", 130, "KeyboardInterrupt"),
    ],
)
def test_a_job_ends_as_its_failing_rank_does(line, status, reason):
    run = subprocess.run(
        ["mpiexec", "-n", "2", sys.executable, "-c", SCRIPT.format(line)],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert run.returncode == status, run.stderr
    assert f"Rank 1 ends the job, after {reason}" in run.stderr

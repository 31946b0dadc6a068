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


ZERO_PIVOT = """
import cutshape, ufl
from dolfinx import fem, mesh
from mpi4py import MPI

cutshape.assembly.communicators._PATIENCE = 1.0
msh = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
Q = fem.functionspace(msh, ("DG", 0))
W = ufl.MixedFunctionSpace(fem.functionspace(msh, ("P", 1)), Q)
(u, p), (v, q), c = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(Q)
c.x.array[msh.comm.rank :] = 1  # one zero on the diagonal of rank 1
a = (u * v + c * p * q + (1 - c) * (u * q + p * v)) * ufl.dx
options = {"ksp_type": "gmres", "pc_type": "bjacobi", "sub_pc_type": "sor"}
cutshape.LinearProblem(a, v * ufl.dx, petsc_options=options).solve()
"""


def on_two_ranks(script):
    return subprocess.run(
        ["mpiexec", "-n", "2", sys.executable, "-c", script],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=200,
    )


def test_a_job_ends_if_petsc_fails_on_one_rank():
    run = on_two_ranks(ZERO_PIVOT)
    assert run.returncode != 0
    assert "failed on rank 1: PETSc reports 'Zero diagonal" in run.stderr


@pytest.mark.parametrize(
    ("line", "status", "reason"),
    [
        ("open('missing.step')", 1, "FileNotFoundError"),
        ("raise SystemExit(3)", 3, "SystemExit: 3"),
        ("sys.excepthook = print; os.kill(os.getpid(), signal.SIGINT)", 130, "KeyboardInterrupt"),
    ],
)
def test_a_job_ends_as_its_failing_rank_does(line, status, reason):
    run = on_two_ranks(SCRIPT.format(line))
    assert run.returncode == status, run.stderr
    assert f"Rank 1 ends the job, after {reason}" in run.stderr

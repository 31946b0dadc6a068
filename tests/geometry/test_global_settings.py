"""Neither importing nor using cutshape changes a global setting of JAX or PETSc."""

import subprocess
import sys

SCRIPT = """
import os
from mpi4py import MPI
from petsc4py import PETSc
import jax
from dolfinx import mesh

def settings():
    flags = {key: value for key, value in os.environ.items() if key.startswith(("JAX", "XLA"))}
    return dict(jax.config.values), PETSc.Options().getAll(), flags

before = settings()
import cutshape
assert settings() == before

phi = cutshape.level_set(mesh.create_unit_square(MPI.COMM_SELF, 2, 2), lambda x: x[0] - 0.3)
assert abs(cutshape.assemble_scalar(1 * cutshape.Cut(phi).inside.dx) - 0.3) < 1e-15
assert settings() == before
assert jax.numpy.ones(1).dtype == "float32"
"""


def test_jax_and_petsc_are_left_as_they_were():
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=300
    )
    assert run.returncode == 0, run.stderr

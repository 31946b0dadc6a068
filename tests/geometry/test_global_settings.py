"""Neither importing nor using cutshape changes a global setting of JAX or PETSc."""

import os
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


HOSTILE = """
import os
from mpi4py import MPI
import jax
from dolfinx import mesh
import cutshape

cores = os.sched_getaffinity(0)
phi = cutshape.level_set(mesh.create_unit_square(MPI.COMM_SELF, 2, 2), lambda x: 2 * x[0] - 0.6)
cutshape.levelset.Redistance()(phi)
square = cutshape.Functional(1 * cutshape.Cut(phi).inside.dx) ** 2
assert abs(square.value() - 0.09) < 1e-15
assert abs(square.gradient(phi).array.sum() + 0.6) < 1e-14

threads = os.listdir("/proc/self/task")
names = [open(f"/proc/self/task/{thread}/comm").read() for thread in threads]
assert sum("XLAEigen" in name for name in names) <= 1, names
assert all(os.sched_getaffinity(int(thread)) == cores for thread in threads)
jax.config.update("jax_num_cpu_devices", 3)  # refused once the user's backends have started
raise SystemExit(0)
"""


def test_no_setting_of_jax_matters_and_each_rank_has_one_thread():
    settings = {
        "JAX_PLATFORMS": "cuda",
        "JAX_NUMPY_DTYPE_PROMOTION": "strict",
        "JAX_NUMPY_RANK_PROMOTION": "raise",
        "JAX_DEFAULT_MATMUL_PRECISION": "bfloat16",
        "JAX_TRANSFER_GUARD": "disallow_explicit",
        "JAX_DEBUG_NANS": "1",
        "JAX_DEBUG_INFS": "1",
        "JAX_DISABLE_JIT": "1",
        "OMP_NUM_THREADS": "2",
    }
    run = subprocess.run(
        ["mpiexec", "-n", "2", sys.executable, "-c", HOSTILE],
        env=os.environ | settings,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert run.returncode == 0, run.stderr

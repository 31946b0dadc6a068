"""No failed compilation spoils the cache."""

import logging
import os
import signal
import subprocess
import sys

import pytest
import ufl
from boxes import unit_box
from dolfinx import fem

import cutshape

SCRIPT = """
import sys
from mpi4py import MPI
import ufl
from dolfinx import mesh
import cutshape

msh = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
phi, x = cutshape.level_set(msh), ufl.SpatialCoordinate(msh)
if "form" in sys.argv:
    assert abs(cutshape.assemble_scalar(x[0] ** 3 * ufl.dx) - 0.25) < 1e-14
if "expression" in sys.argv:
    cutshape.write_vtk(sys.argv[1], cutshape.Cut(phi).inside, phi)
"""


def test_jobs_recover_together_from_kills_and_from_damage(tmp_path):
    def jobs(*tasks, **settings):
        started = [
            subprocess.Popen(
                [sys.executable, "-c", SCRIPT, tmp_path / f"design{i}", *task.split()],
                env=os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")} | settings,
            )
            for i, task in enumerate(tasks)
        ]
        return [job.wait(timeout=200) for job in started]

    killer = tmp_path / "killer"
    killer.write_text("#!/bin/sh\nkill -9 $PPID\n")
    killer.chmod(0o755)
    assert jobs("form", "expression", CC=str(killer)) == [-signal.SIGKILL] * 2
    assert jobs("form expression", "form expression") == [0, 0]
    assert jobs("form expression", CC=str(killer)) == [0], "nothing is compiled twice"
    libraries = list(tmp_path.rglob("*.so"))
    assert libraries
    for library in libraries:
        os.truncate(library, 2000)
    assert jobs("form expression") == [0]


@pytest.mark.mpi
def test_a_form_that_cannot_be_compiled_is_refused_alike_each_time(monkeypatch):
    V = fem.functionspace(unit_box(2, 2), ("Lagrange", 1))
    u, v, handlers = ufl.TrialFunction(V), ufl.TestFunction(V), list(logging.root.handlers)
    monkeypatch.setenv("CC", "false")
    for _ in range(2):
        with pytest.raises(cutshape.InputError, match="not linear"):
            cutshape.assemble_matrix(u * u * v * ufl.dx)
        with pytest.raises(cutshape.InputError, match=r"Compiling a form failed.*CompileError"):
            cutshape.assemble_vector(0.123456789 * v * ufl.dx)
    assert logging.root.handlers == handlers

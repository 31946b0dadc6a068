"""environment.yml agrees with pyproject.toml, and `make env` leaves what the manual promises."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[1]
RECIPE = yaml.safe_load((ROOT / "environment.yml").read_text())
IS_CONDA = Path(sys.prefix, "conda-meta").exists()

made_by_make = pytest.mark.skipif(
    not Path(sys.prefix, "cutshape-location").exists(), reason="`make env` did not build this"
)


def test_the_conda_environment_leaves_pip_nothing_to_install():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = project["project"]["dependencies"] + project["build-system"]["requires"]
    offered = {spec.replace("matplotlib-base", "matplotlib") for spec in RECIPE["dependencies"]}
    assert set(needed) <= offered


def test_the_conda_environment_is_of_conda_forge_and_for_cpus():
    assert RECIPE["channels"] == ["conda-forge", "nodefaults"]
    assert "jaxlib=*=cpu*" in RECIPE["dependencies"]


def test_make_asks_for_the_packages_of_the_file():
    manager = "fail() { printf '%s\\n' \"$@\"; false; }"
    script = f"source scripts/conda.sh; {manager}; conda_create fail folder environment.yml"
    run = subprocess.run(["bash", "-c", script], cwd=ROOT, capture_output=True)
    assert run.returncode == 1
    arguments = run.stderr.decode().splitlines()
    assert arguments[arguments.index("conda-forge") + 1 :] == RECIPE["dependencies"]


@made_by_make
def test_dolfinx_comes_first_and_compiles_with_no_activation(tmp_path):
    code = """
from dolfinx import fem, mesh
from mpi4py import MPI
import cutshape, ufl
square = mesh.create_unit_square(MPI.COMM_WORLD, 1, 1)
assert abs(fem.assemble_scalar(fem.form(1 * ufl.dx(square))) - 1) < 1e-14
"""
    # The wheel needs the system's compiler, and conda-forge's build has its own.
    path = str(tmp_path) if IS_CONDA else os.defpath
    settings = os.environ | {"PATH": path, "XDG_CACHE_HOME": str(tmp_path)}
    run = subprocess.run([sys.executable, "-c", code], env=settings, capture_output=True, text=True)
    assert run.returncode == 0, f"{run.stderr}\nRun `make env` again."


@made_by_make
@pytest.mark.skipif(not IS_CONDA, reason="the wheel needs no variables")
def test_the_variables_are_set_with_no_activation():
    code = "import json, os; print(json.dumps(dict(os.environ)))"
    found = json.loads(subprocess.check_output([sys.executable, "-c", code], env={}))
    assert RECIPE["variables"].items() <= found.items()


@made_by_make
def test_activation_and_its_undoing():
    script = '. "$0/bin/activate"; command -v python; command -v mpiexec; deactivate; echo "$PATH"'
    output = subprocess.check_output(["/bin/sh", "-c", script, sys.prefix], env={"PATH": "/bin"})
    python, mpiexec, path = output.decode().splitlines()
    assert (python, mpiexec) == (f"{sys.prefix}/bin/python", f"{sys.prefix}/bin/mpiexec")
    assert path == "/bin"

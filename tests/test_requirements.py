"""What importing cutshape says about a missing or unsuitable DOLFINx."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from cutshape import requirements
from cutshape.errors import CutShapeError


@pytest.fixture
def modules(monkeypatch):
    """Stand-ins for a sound installation. A test removes one, or replaces it with an exception."""
    modules = {
        "mpi4py.MPI": SimpleNamespace(),
        "petsc4py.PETSc": SimpleNamespace(ScalarType=np.float64),
        "slepc4py.SLEPc": SimpleNamespace(),
        "dolfinx": SimpleNamespace(__version__="0.11.0"),
    }

    def import_module(name):
        if name not in modules:
            raise ModuleNotFoundError(name=name.partition(".")[0])
        if isinstance(modules[name], Exception):
            raise modules[name]
        return modules[name]

    monkeypatch.setattr(requirements, "importlib", SimpleNamespace(import_module=import_module))
    return modules


def refusal():
    """The message of the error that the check must raise, which always names both remedies."""
    with pytest.raises(ImportError) as caught:
        requirements.check()
    assert isinstance(caught.value, CutShapeError)
    message = str(caught.value)
    assert "cutshape[wheels]" in message
    assert "conda install" in message
    return message


def test_this_installation_is_accepted():
    requirements.check()


@pytest.mark.parametrize("version", ["0.11.0", "0.11.0.post0", "0.11.2", "0.11.0.dev0"])
def test_any_release_of_the_series_is_accepted(modules, version):
    modules["dolfinx"].__version__ = version
    requirements.check()


@pytest.mark.parametrize("version", ["0.5.2", "0.10.0", "0.12.0.dev0", "0.110.0", "1.11.0"])
def test_another_series_is_refused_by_version(modules, version):
    modules["dolfinx"].__version__ = version
    assert f"DOLFINx {version} is not supported" in refusal()


def test_a_folder_that_shadows_dolfinx_is_refused(modules):
    modules["dolfinx"] = SimpleNamespace()
    assert "unknown version" in refusal()


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("mpi4py.MPI", "mpi4py"),
        ("petsc4py.PETSc", "petsc4py"),
        ("slepc4py.SLEPc", "slepc4py"),
        ("dolfinx", "DOLFINx"),
    ],
)
def test_a_missing_package_is_named(modules, module, name):
    del modules[module]
    assert f"{name} is not installed" in refusal()


@pytest.mark.parametrize(
    ("module", "error"),
    [
        ("mpi4py.MPI", RuntimeError("cannot load MPI library")),
        ("petsc4py.PETSc", ImportError("libpetsc.so: cannot open shared object file")),
        ("dolfinx", ModuleNotFoundError("No module named ffcx", name="ffcx")),
    ],
)
def test_a_broken_package_is_reported_with_its_cause(modules, module, error):
    modules[module] = error
    message = refusal()
    assert "cannot be imported" in message
    assert str(error) in message


@pytest.mark.parametrize(
    ("scalar", "words"), [(np.complex128, "complex scalars"), (np.float32, "float32 scalars")]
)
def test_other_scalars_are_refused(modules, scalar, words):
    modules["petsc4py.PETSc"].ScalarType = scalar
    assert words in refusal()


def test_importing_cutshape_runs_the_check():
    code = "import sys; sys.modules['dolfinx'] = None; import cutshape"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode != 0
    assert "DOLFINx is not installed" in result.stderr
    assert "cutshape[wheels]" in result.stderr

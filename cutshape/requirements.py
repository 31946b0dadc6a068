"""Checks of the dependencies that a plain `pip install` leaves to the user."""

import importlib
from types import ModuleType

import numpy as np

from cutshape.errors import CutShapeError

DOLFINX_SERIES = "0.11"

_REMEDY = f"""\
cutshape needs DOLFINx {DOLFINX_SERIES} with real scalars, petsc4py, slepc4py and mpi4py. Either
  - best, from conda-forge, with cutshape's environment.yml or
      conda install -c conda-forge "fenics-dolfinx={DOLFINX_SERIES}" "petsc=*=real*" python-gmsh
  - or, on Linux x86-64, in a virtual environment with no other DOLFINx, install the extra
    cutshape[wheels], which amounts to
      pip install "dolfinx-solver-real=={DOLFINX_SERIES}.*" gmsh"""


class RequirementError(CutShapeError, ImportError):
    """DOLFINx, petsc4py, slepc4py or mpi4py is missing, or is a build that cutshape cannot use."""


def check() -> None:
    """Import MPI, PETSc, SLEPc and DOLFINx, and raise `RequirementError` unless they suit."""
    # The binary wheels of PETSc and DOLFINx bind to the MPI library that mpi4py has loaded.
    _import("mpi4py.MPI", "mpi4py")
    petsc = _import("petsc4py.PETSc", "petsc4py")
    _import("slepc4py.SLEPc", "slepc4py")
    dolfinx = _import("dolfinx", "DOLFINx")

    version = getattr(dolfinx, "__version__", "of unknown version")
    if version.split(".")[:2] != DOLFINX_SERIES.split("."):
        raise RequirementError(f"DOLFINx {version} is not supported.\n{_REMEDY}")
    if np.issubdtype(petsc.ScalarType, np.complexfloating):
        raise RequirementError(
            f"PETSc and DOLFINx are built for complex scalars.\n{_REMEDY}\n"
            "In the official DOLFINx image, run `source dolfinx-real-mode` instead."
        )
    if np.dtype(petsc.ScalarType) != np.float64:
        raise RequirementError(
            f"PETSc is built for {np.dtype(petsc.ScalarType)} scalars, not float64.\n{_REMEDY}"
        )


def _import(module: str, name: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    # mpi4py raises RuntimeError when it finds no MPI library, and DOLFINx fails an assertion when
    # it was built without petsc4py.
    except (ImportError, RuntimeError, AssertionError) as error:
        if isinstance(error, ModuleNotFoundError) and error.name == module.partition(".")[0]:
            raise RequirementError(f"{name} is not installed.\n{_REMEDY}") from None
        raise RequirementError(
            f"{name} is installed but cannot be imported: {error!r}\n{_REMEDY}"
        ) from error

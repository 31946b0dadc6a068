"""Work for Gmsh, in a process of its own.

Gmsh has one global state, which belongs to the user, and a damaged file can crash or hang it.
The process runs this file, and skips ``cutshape/__init__.py``. So it starts without MPI or
DOLFINx, provided that the module of the work imports neither.
"""

import ctypes
import os
import pickle
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

if __name__ == "__main__":
    sys.modules["cutshape"] = ModuleType("cutshape")
    sys.modules["cutshape"].__path__ = [str(Path(__file__).parents[1])]

from cutshape.errors import InputError

_LAUNCHER_VARIABLES = ("PMI_", "PMIX_", "OMPI_", "HYDRA_")
_PR_SET_PDEATHSIG = 1


class GmshFailure(InputError):
    """Gmsh crashed, ran out of time, or gave up."""


def apart[T](work: Callable[..., T], *arguments: Any, remedy: str) -> T:
    """Call ``work(gmsh, *arguments)`` in a new process, whose folder is a temporary one.

    Args:
        work: A function at the top of a module. It may raise `InputError`.
        arguments: What can be pickled.
        remedy: The end of the message if Gmsh fails.
    """
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    with tempfile.TemporaryDirectory() as folder:
        # Not a pipe: if the process ended early, PETSc would abort this one on the signal.
        Path(folder, "work").write_bytes(pickle.dumps((work, arguments), pickle.HIGHEST_PROTOCOL))
        run = subprocess.run(
            [sys.executable, "-P", os.path.abspath(__file__), os.path.abspath(folder)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env=environment,
        )
        if run.returncode == -signal.SIGALRM:
            raise GmshFailure(f"Gmsh took far too long over it, and was stopped. {remedy}")
        if run.returncode:
            lines = run.stderr.decode(errors="replace").strip().splitlines()
            if run.returncode < 0 or not lines:
                raise GmshFailure(
                    "Gmsh crashed on it, so it is probably damaged, or too large for the memory. "
                    f"{remedy}"
                )
            raise GmshFailure(f"Gmsh failed on it ({lines[-1]}). {remedy}")
        result: T = pickle.loads(Path(folder, "result").read_bytes())
    if isinstance(result, InputError):
        raise result
    return result


def allow(seconds: float) -> None:
    """Within the work: end the process unless it finishes, or asks again, in that time."""
    signal.alarm(int(seconds))


def reason(error: Exception) -> str:
    """What Gmsh said, on one line."""
    return " ".join(str(error).split()) or type(error).__name__


def _started() -> Any:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InputError(
            f"Gmsh could not be loaded ({error}). Under conda, install python-gmsh. Otherwise run "
            "`pip install gmsh`, which needs these system libraries (Debian and Ubuntu names): "
            "libgl1 libglu1-mesa libxcursor1 libxft2 libxinerama1 libgomp1."
        ) from None
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    return gmsh


def _serve(folder: str) -> None:
    with suppress(OSError, AttributeError):  # on Linux, end with a parent that is killed
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    os.chdir(folder)
    work, arguments = pickle.loads(Path("work").read_bytes())
    try:
        result = work(_started(), *arguments)
    except InputError as error:
        result = error
    with open("result", "wb") as file:
        pickle.dump(result, file, pickle.HIGHEST_PROTOCOL)


if __name__ == "__main__":
    _serve(sys.argv[1])

"""Make the conda environment of this interpreter serve as a virtual environment does.

Its programs then work with no activation and in a path with spaces, it ignores the user's own
site-packages, and it has `bin/activate`. A second run changes nothing.
"""

import importlib
import py_compile
import re
import shlex
import sys
import sysconfig
import venv
from pathlib import Path
from types import SimpleNamespace

PREFIX = Path(sys.prefix)
MARK = "# cutshape: the environment's own compiler, and its path in quotes."
COMMANDS = ("CC", "CXX", "LDSHARED", "LDCXXSHARED")
FLAGS = ("CFLAGS", "CPPFLAGS", "LDFLAGS")


def replace(path: Path, text: str) -> None:
    """Write a new file, since the old one may be a hard link into the package cache."""
    draft = path.with_name(f"{path.name}.draft")
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)


def name_the_compiler() -> None:
    """FFCx compiles with the commands that Python was built with, which look on the PATH."""
    module = importlib.import_module(sysconfig._get_sysconfigdata_name())  # noqa: SLF001
    path = Path(module.__file__ or "")
    text = path.read_text(encoding="utf-8")
    if MARK in text:
        return
    settings = {}
    for name in COMMANDS + FLAGS:
        value = module.build_time_vars.get(name, "").replace(str(PREFIX), shlex.quote(str(PREFIX)))
        program, _, rest = value.partition(" ")
        if name in COMMANDS and (PREFIX / "bin" / program).is_file():
            value = f"{shlex.quote(str(PREFIX / 'bin' / program))} {rest}"
        settings[name] = value
    replace(path, f"{text}\n{MARK}\nbuild_time_vars.update({settings!r})\n")
    py_compile.compile(str(path))


def escape_the_specs() -> None:
    """GCC splits the paths in its spec files at spaces."""
    escaped = re.sub(r"(\s)", r"\\\1", str(PREFIX))
    for path in PREFIX.glob("lib/gcc/*/*/*specs"):
        text = path.read_text(encoding="utf-8")
        if (mended := text.replace(str(PREFIX), escaped)) != text:
            replace(path, mended)


def set_variables() -> None:
    """Those of environment.yml, which conda sets only at activation."""
    line = 'import os; os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")\n'
    path = Path(sysconfig.get_path("purelib"), "cutshape-variables.pth")
    if not path.exists():
        replace(path, line)


def add_activation() -> None:
    tools = PREFIX / "bin"
    if (PREFIX / "pyvenv.cfg").exists():
        return
    context = SimpleNamespace(
        env_dir=str(PREFIX),
        env_name=PREFIX.name,
        prompt=PREFIX.name,
        bin_name=tools.name,
        bin_path=str(tools),
        env_exe=sys.executable,
    )
    venv.EnvBuilder().setup_scripts(context)
    replace(PREFIX / "pyvenv.cfg", f"home = {tools}\ninclude-system-site-packages = false\n")


if __name__ == "__main__":
    if not (PREFIX / "conda-meta").is_dir():
        sys.exit(f"{PREFIX} is not a conda environment.")
    name_the_compiler()
    escape_the_specs()
    set_variables()
    add_activation()

#!/usr/bin/env bash
# Builds .venv with an editable cutshape and the given extras, or brings it up to date.
#
#     scripts/env.sh [wheels | wheels,dev]
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/common.sh

extras=${1:-wheels}
[ "$(uname -sm)" = "Linux x86_64" ] ||
    die "the DOLFINx wheels are for Linux on x86-64." "See docs/install.md for conda and Docker."

# .venv/cutshape-location is written once the environment is whole, and is absent while pip
# changes it. So one that was interrupted, or moved with its absolute paths, is built afresh.
is_sound() {
    [ "$(cat .venv/cutshape-location 2>/dev/null)" = "$(pwd -P)" ] && is_fit .venv/bin/python
}

uses_chosen_python() {
    local identify='import sys; print(sys.base_prefix, sys.version)'
    [ -z "${PYTHON:-}" ] ||
        [ "$("$PYTHON" -c "$identify" 2>/dev/null)" = "$(.venv/bin/python -c "$identify")" ]
}

is_current() {
    local extra
    for extra in ${extras//,/ }; do
        [ "$(cat ".venv/cutshape-$extra" 2>/dev/null)" = "$inputs" ] || return 1
    done
    .venv/bin/python -c 'import importlib.util as u, sys
sys.exit(not all(map(u.find_spec, ["dolfinx", "gmsh", "jax", "mpi4py", "petsc4py", "slepc4py"])))'
}

if is_sound && uses_chosen_python; then
    require_toolchain .venv/bin/python
else
    python=$(find_python)
    require_toolchain "$python"
    # An activated .venv is first on the PATH, and is about to be removed.
    python=$("$python" -c 'import os, sys; print(os.path.realpath(sys.executable))')
    echo "Creating .venv with $("$python" --version)"
    rm -rf .venv
    "$python" -m venv .venv
fi

inputs=$(cat pyproject.toml constraints.txt | cksum)
if ! is_current; then
    echo "Installing cutshape[$extras] into .venv"
    trap 'exit 130' INT
    [ ! -e .venv/cutshape-location ] || mv .venv/cutshape-location{,.held}
    if ! pip_install .venv --constraint constraints.txt --editable ".[$extras]"; then
        # Being offline must not cost an environment that works.
        [ ! -e .venv/cutshape-location.held ] || mv .venv/cutshape-location{.held,}
        die "pip could not install cutshape[$extras]; its reason is above."
    fi
    rm -f .venv/cutshape-location.held
    for extra in ${extras//,/ }; do
        echo "$inputs" >".venv/cutshape-$extra"
    done
    pwd -P >.venv/cutshape-location
fi

link_mpi .venv

mapfile -t missing < <(missing_for_gmsh .venv/bin/python)
if [ ${#missing[@]} -gt 0 ]; then
    echo "warning: Gmsh lacks system libraries, so meshing with it will fail. Install with:" >&2
    install_command "${missing[@]}" >&2
fi

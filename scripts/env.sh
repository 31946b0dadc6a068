#!/usr/bin/env bash
# Builds an environment with DOLFINx and an editable cutshape, or brings it up to date.
#
#     [DOLFINX_BUILD=conda|wheel] [PYTHON=...] scripts/env.sh [base | dev] [FOLDER]
#
# The state is in files of the folder, which is .venv by default:
#   cutshape-location   where it was built. It is absent until the environment is whole, and while
#                       pip changes it. So one that was interrupted or moved is built afresh.
#   cutshape-chosen     the build that the user asked for, which later calls keep to.
#   cutshape-conda      a checksum of the environment.yml that it was made from.
#   cutshape-base, -dev a checksum of what pip installed from.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/common.sh
source scripts/conda.sh

parts="base ${1:-}"
venv=${2:-.venv}
former=$venv-former
here=$(pwd -P)
unset PYTHONHOME PYTHONPATH

state() {
    cat "$venv/cutshape-$1" 2>/dev/null || true
}

is_sound() {
    [ "$(state location)" = "$here" ] && is_fit "$venv/bin/python"
}

is_conda() {
    [ -d "$venv/conda-meta" ]
}

# conda writes its own path into sources and compiler flags. as_venv.py mends that for spaces.
path_suits_conda() {
    [[ $here != *[\'\"\\,:%\$\`]* ]]
}

choose_build() {
    chosen=${DOLFINX_BUILD:-${PYTHON:+wheel}}
    chosen=${chosen:-$(state chosen)}
    build=$chosen
    case $build in
        wheel) ;;
        conda)
            [ -z "${PYTHON:-}" ] ||
                die "PYTHON chooses the interpreter for the wheel, and conda-forge brings its own."
            path_suits_conda || die "conda cannot build in a path with one of ' \" \\ , : % \$ \`"
            ;;
        "")
            if ! path_suits_conda; then
                build=wheel
                echo "Using a third party's DOLFINx wheel. For conda-forge's build, which FEniCS" \
                    "recommends, move this folder to a path without ' \" \\ , : % \$ \`"
            elif { is_conda && is_sound; } || find_manager >/dev/null; then
                build=conda
            else
                build=wheel
                echo "Using a third party's DOLFINx wheel. For conda-forge's build, which FEniCS" \
                    "recommends, install $MANAGERS."
            fi
            ;;
        *) die "DOLFINX_BUILD is conda or wheel, not '$build'." ;;
    esac
}

# A whole environment waits beside the new one, and comes back unless that is finished.
set_aside() {
    if is_sound; then
        mv "$venv" "$former"
    else
        rm -rf "$venv"
    fi
}

restore_former() {
    if [ -e "$former" ] && ! is_sound; then
        rm -rf "$venv"
        mv "$former" "$venv"
    fi
}

drop_former() {
    [ -e "$former" ] || return 0
    local record name added=""
    for record in "$former"/lib/python*/site-packages/*.dist-info; do
        name=${record##*/}
        name=${name%%-*}
        if [ -e "$record/REQUESTED" ] && grep -qsxE 'pip|uv' "$record/INSTALLER" &&
            ! compgen -G "$venv/lib/python*/site-packages/$name-*.dist-info" >/dev/null; then
            added="$added $name"
        fi
    done
    [ -z "$added" ] || echo "You had added to the old $venv, and may want to install again:$added"
    rm -rf "$former"
}

has_stack() {
    "$venv/bin/python" -c 'import importlib.util as u, sys
sys.exit(not all(map(u.find_spec, ["dolfinx", "gmsh", "jax", "mpi4py", "petsc4py", "slepc4py"])))'
}

prepare_conda() {
    local manager recipe
    recipe=$(cksum <environment.yml)
    if ! { is_sound && [ "$(state conda)" = "$recipe" ] && has_stack; }; then
        manager=$(find_manager) ||
            die "conda-forge's build needs $MANAGERS, and none was found." \
                "Install one, or choose the wheel with DOLFINX_BUILD=wheel."
        echo "Creating $venv from environment.yml with ${manager##*/}"
        set_aside
        conda_create "$manager" "$here/$venv" environment.yml ||
            die "${manager##*/} could not create the environment; its reason is above." \
                "DOLFINX_BUILD=wheel takes DOLFINx from a wheel instead."
        echo "$recipe" >"$venv/cutshape-conda"
    fi
    "$venv/bin/python" -I scripts/as_venv.py
}

uses_chosen_python() {
    local identify='import sys; print(sys.base_prefix, sys.version)'
    [ -z "${PYTHON:-}" ] ||
        [ "$("$PYTHON" -c "$identify" 2>/dev/null)" = "$("$venv/bin/python" -c "$identify")" ]
}

prepare_wheel() {
    local python
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        die "the DOLFINx wheel is for Linux on x86-64." \
            "For conda-forge's build, install $MANAGERS; see docs/install.md."
    source scripts/wheel.sh
    if is_sound && ! is_conda && uses_chosen_python; then
        require_toolchain "$venv/bin/python"
        return
    fi
    # An activated environment is first on the PATH, and is about to be removed.
    python=$(PATH=${PATH//"$here/$venv/bin:"/} && command -v "$(find_python)")
    require_toolchain "$python"
    python=$("$python" -c 'import os, sys; print(os.path.realpath(sys.executable))')
    echo "Creating $venv with $("$python" --version)"
    set_aside
    "$python" -m venv "$venv"
}

is_current() {
    local part
    for part in $parts; do
        [ "$(state "$part")" = "$inputs" ] || return 1
    done
    has_stack
}

install_cutshape() {
    local extras=""
    [[ $parts != *dev ]] || extras=dev,docs
    if [ "$build" = wheel ]; then
        pip_install "$venv" --constraint constraints.txt --editable ".[wheels${extras:+,$extras}]"
    else
        conda_constraints "$venv" >"$venv/cutshape-constraints" &&
            PIP_REQUIRE_VIRTUALENV=0 pip_install "$venv" --root-user-action ignore \
                --no-build-isolation --constraint "$venv/cutshape-constraints" \
                --editable ".${extras:+[$extras]}"
    fi
}

[[ ${1:-base} =~ ^(base|dev)$ ]] || die "the first argument is base or dev, not '$1'."
restore_former
drop_former
trap restore_former EXIT
trap 'exit 130' INT TERM HUP
choose_build
"prepare_$build"
[ -z "$chosen" ] || echo "$chosen" >"$venv/cutshape-chosen"

inputs=$(cat pyproject.toml constraints.txt | cksum)
if ! is_current; then
    echo "Installing cutshape into $venv"
    [ ! -e "$venv/cutshape-location" ] || mv "$venv"/cutshape-location{,.held}
    if ! install_cutshape; then
        # Being offline must not cost an environment that works.
        [ ! -e "$venv/cutshape-location.held" ] || mv "$venv"/cutshape-location{.held,}
        die "pip could not install cutshape; its reason is above."
    fi
    rm -f "$venv/cutshape-location.held"
    for part in $parts; do
        echo "$inputs" >"$venv/cutshape-$part"
    done
    echo "$here" >"$venv/cutshape-location"
fi
drop_former

if [ "$build" = wheel ]; then
    link_mpi "$venv"
    warn_about_gmsh "$venv/bin/python"
fi

# shellcheck shell=bash
# The wheel route, on Linux: finding a Python and the system packages. Source common.sh first.

# The command that installs the given Debian packages, or their Fedora counterparts.
install_command() {
    local sudo="sudo " package names=()
    [ "$(id -u)" -ne 0 ] || sudo=""
    if command -v apt-get >/dev/null || ! command -v dnf >/dev/null; then
        echo "    ${sudo}apt-get update && ${sudo}apt-get install $*"
        return
    fi
    for package; do
        case $package in
            libc6-dev) names+=(glibc-devel) ;;
            python*-dev) names+=("${package}el") ;;
            python*-venv) names+=("${package%-venv}") ;;
            lib*) names+=("'${GMSH_LIBRARIES[$package]}()(64bit)'") ;;
            *) names+=("$package") ;;
        esac
    done
    echo "    ${sudo}dnf install ${names[*]}"
}

# What the gmsh wheel links against, by Debian package.
declare -A GMSH_LIBRARIES=(
    [libfontconfig1]=libfontconfig.so.1
    [libgl1]=libGL.so.1
    [libglu1-mesa]=libGLU.so.1
    [libgomp1]=libgomp.so.1
    [libx11-6]=libX11.so.6
    [libxcursor1]=libXcursor.so.1
    [libxext6]=libXext.so.6
    [libxfixes3]=libXfixes.so.3
    [libxft2]=libXft.so.2
    [libxinerama1]=libXinerama.so.1
    [libxrender1]=libXrender.so.1
)

# missing_for_gmsh PYTHON: the packages whose library does not load.
missing_for_gmsh() {
    local package pairs=()
    for package in "${!GMSH_LIBRARIES[@]}"; do
        pairs+=("$package=${GMSH_LIBRARIES[$package]}")
    done
    "$1" - "${pairs[@]}" <<'PYTHON'
import ctypes, sys

for pair in sorted(sys.argv[1:]):
    package, library = pair.split("=")
    try:
        ctypes.CDLL(library)
    except OSError:
        print(package)
PYTHON
}

# missing_for_python PYTHON: the packages with its venv module and its headers, where it lacks them.
missing_for_python() {
    "$1" - <<'PYTHON'
import importlib.util, os, sys, sysconfig

name = "python%d.%d" % sys.version_info[:2]
if not all(map(importlib.util.find_spec, ["venv", "ensurepip"])):
    print(name + "-venv")
if not os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h")):
    print(name + "-dev")
PYTHON
}

# missing_for_compiler PYTHON: the packages of a C compiler, unless the one FFCx would call works.
missing_for_compiler() {
    local compiler
    read -ra compiler <<<"${CC:-$("$1" -c 'import sysconfig; print(sysconfig.get_config_var("CC"))')}"
    "${compiler[@]}" -fsyntax-only -x c - <<<'#include <math.h>' 2>/dev/null ||
        printf '%s\n' gcc libc6-dev
}

# candidate_pythons VERSION...: interpreters that may or may not work, those versions first.
candidate_pythons() {
    local version pyenv_root=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "${HOME:-}/.pyenv")}
    for version in "$@" 3; do
        type -ap "python$version" || true
        printf '%s\n' "$pyenv_root/versions/$version".*/bin/python3
        uv python find --system "$version" 2>/dev/null || true
    done
}

# Prints $PYTHON if set, or else a Python >= 3.12, by preference one that lacks no package.
find_python() {
    local candidate candidates incomplete=""
    if [ -n "${PYTHON:-}" ]; then
        is_fit "$PYTHON" || die "PYTHON=$PYTHON is not a working Python 3.12 or newer."
        echo "$PYTHON"
        return
    fi
    mapfile -t candidates < <(candidate_pythons 3.13 3.12 3.14)
    for candidate in "${candidates[@]}"; do
        is_fit "$candidate" || continue
        if [ -z "$(missing_for_python "$candidate")" ]; then
            echo "$candidate"
            return
        fi
        incomplete=${incomplete:-$candidate}
    done
    [ -n "$incomplete" ] ||
        die "no Python 3.12 or newer was found on the PATH, through pyenv or through uv." \
            "On Debian 13, Ubuntu 24.04, Fedora or newer:" \
            "$(install_command python3 python3-venv python3-dev)" \
            "On an older system, one of:" \
            "    uv python install 3.13" \
            "    pyenv install 3.13"
    echo "$incomplete"
}

# require WHAT PACKAGES: stops with the command that installs PACKAGES, unless there are none.
require() {
    # shellcheck disable=SC2086
    [ -z "$2" ] || die "$1 Install with:" "$(install_command $2)"
}

# require_toolchain PYTHON: stops unless PYTHON can make an environment and compile forms in it.
require_toolchain() {
    require "a C compiler, Python's headers and its venv module are needed, and not all are here." \
        "$(missing_for_compiler "$1" && missing_for_python "$1")"
}

# link_mpi ENVIRONMENT: lets DOLFINx be imported before mpi4py. Its wheel looks for MPICH only among
# its own libraries, and MPICH looks for its parts beside the name that it was loaded by.
link_mpi() {
    local folder name
    for folder in "$1"/lib/python*/site-packages/dolfinx_solver/lib; do
        for name in libmpi.so.12 mpich; do
            if [ -d "$folder" ] && [ -e "$1/lib/$name" ] && [ ! -e "$folder/$name" ]; then
                ln -sfn "../../../../$name" "$folder/$name"
            fi
        done
    done
}

# warn_about_gmsh PYTHON
warn_about_gmsh() {
    local missing
    mapfile -t missing < <(missing_for_gmsh "$1")
    if [ ${#missing[@]} -gt 0 ]; then
        echo "warning: Gmsh lacks system libraries, so meshing with it will fail. Install with:" >&2
        install_command "${missing[@]}" >&2
    fi
}

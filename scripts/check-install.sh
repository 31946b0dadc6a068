#!/usr/bin/env bash
# Installs the last commit as a user would, into new environments outside the checkout, and runs a
# small optimisation in each. That is with pip into a conda environment; with pip and the DOLFINx
# wheel, from Git and from a wheel of cutshape; and with `make env` on both routes. No constraints
# apply to pip, so this also tries the newest releases of the dependencies. DOLFINX_BUILD=conda or
# wheel checks that route alone.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/common.sh
source scripts/conda.sh

builds=${DOLFINX_BUILD:-conda wheel}
[[ $builds =~ ^(conda|wheel|conda\ wheel)$ ]] || die "DOLFINX_BUILD is conda or wheel, not '$builds'."
if [[ $builds == *conda* ]]; then
    manager=$(find_manager) ||
        die "checking the conda route needs $MANAGERS." "DOLFINX_BUILD=wheel checks the wheel alone."
fi
if [[ $builds == *wheel* ]]; then
    source scripts/wheel.sh
    python=$(find_python)
    require_toolchain "$python"
    python=$("$python" -c 'import sys; print(sys.executable)')
    url=$("$python" -c 'import pathlib; print(pathlib.Path.cwd().as_uri())')
fi

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
git archive HEAD >"$scratch/source.tar"
cd "$scratch"
mkdir source
tar -x -C source -f source.tar
cp source/demos/cantilever.py .
unset PYTHONPATH

# check_environment NAME
check_environment() {
    "$1/bin/python" -m pip check
    compgen -G "$1/lib/python*/site-packages/cutshape/py.typed" >/dev/null ||
        die "py.typed was not installed."
    PATH=$scratch/$1/bin:$PATH XDG_CACHE_HOME=$scratch/$1/cache \
        mpiexec -n 2 python cantilever.py --max-iterations 3 --output "$1-output" </dev/null
    check_results "$1-output"
    rm -rf "$1"
}

# other_packages NAME: the name, version and installer of each package but cutshape.
other_packages() {
    "$1/bin/python" -m pip list --verbose --exclude cutshape --disable-pip-version-check
}

check_conda() {
    echo "=== Into a conda environment"
    "$manager" env create --yes --prefix "$scratch/in-conda" --file source/environment.yml \
        >create.log 2>&1 || die "$(tail -n 40 create.log)"
    if compgen -G "in-conda/conda-meta/*cuda*"; then
        die "environment.yml brought in the CUDA packages above."
    fi
    other_packages in-conda >before
    pip_install in-conda ./source
    other_packages in-conda | diff before - || die "pip changed the packages above."
    check_environment in-conda
}

check_wheel() {
    local wheel installed message
    echo "=== From Git, with the extra"
    "$python" -m venv from-git
    pip_install from-git "cutshape[wheels] @ git+$url"
    check_environment from-git

    echo "=== Building a wheel, by way of a source distribution"
    "$python" -m venv builder
    pip_install builder build
    builder/bin/python -m build --outdir dist source >build.log 2>&1 || die "$(cat build.log)"
    wheel=$(echo dist/cutshape-*.whl)

    echo "=== From the wheel, without the extra"
    "$python" -m venv from-wheel
    pip_install from-wheel "$wheel"
    installed=$(from-wheel/bin/python -m pip list --format=freeze --disable-pip-version-check)
    if grep -iE 'dolfinx|fenics|petsc|^mpi' <<<"$installed"; then
        die "a plain install brought in the packages above."
    fi
    if message=$(from-wheel/bin/python -c 'import cutshape' 2>&1); then
        die "cutshape was imported without DOLFINx."
    fi
    [[ $message == *"cutshape[wheels]"* ]] || die "the import error names no remedy:" "$message"
    sed -n '/RequirementError: /,$p' <<<"$message"

    echo "=== From the wheel, with the extra"
    pip_install from-wheel "${wheel}[wheels]"
    check_environment from-wheel
}

# check_make BUILD
check_make() (
    echo "=== With make and the $1 route, in a path with spaces, after an interruption"
    mkdir "a clone"
    tar -x -C "a clone" -f source.tar
    cd "a clone"
    export DOLFINX_BUILD=$1
    [ "$1" = wheel ] || unset PYTHON
    set -m  # a process group of its own, to kill whole
    make env </dev/null &
    until [ -e .venv/bin/python ]; do
        kill -0 $! || die "make env failed."
        sleep 0.1
    done
    kill -KILL -- -$!
    wait $! 2>/dev/null || true
    set +m
    make env
    XDG_CACHE_HOME=$PWD/cache .venv/bin/mpiexec -n 2 .venv/bin/python demos/cantilever.py \
        --max-iterations 3 --output output </dev/null
    check_results output
    rm -rf "$PWD"
)

for build in $builds; do
    "check_$build"
    check_make "$build"
done
echo "Every installation works."

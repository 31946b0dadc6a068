#!/usr/bin/env bash
# Installs the last commit as a user would, into new environments outside the checkout: from Git
# and from a wheel, each followed by a small optimisation, and without the `wheels` extra.
# No constraints apply, so this also tries the newest releases of the dependencies.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/common.sh

python=$(find_python)
require_toolchain "$python"
python=$("$python" -c 'import sys; print(sys.executable)')
url=$("$python" -c 'import pathlib; print(pathlib.Path.cwd().as_uri())')

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
git archive --prefix=source/ HEAD | tar -x -C "$scratch"
cd "$scratch"
cp source/demos/cantilever.py .
unset PYTHONPATH

# check_environment NAME
check_environment() {
    local file
    "$1/bin/python" -m pip check
    compgen -G "$1/lib/python*/site-packages/cutshape/py.typed" >/dev/null ||
        die "py.typed was not installed."
    "$1/bin/python" cantilever.py --max-iterations 3 --output "$1-output"
    for file in history.csv design.png history.png; do
        [ -s "$1-output/$file" ] || die "the optimisation left no $file."
    done
    rm -rf "$1"
}

echo "=== From Git, with the extra"
"$python" -m venv from-git
pip_install from-git "cutshape[wheels] @ git+$url"
check_environment from-git

echo "=== Building a wheel, by way of a source distribution"
"$python" -m venv builder
pip_install builder build
builder/bin/python -m build --outdir dist source >build.log 2>&1 || die "$(cat build.log)"
rm -rf builder source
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

echo "Every installation works."

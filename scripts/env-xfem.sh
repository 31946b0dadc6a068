#!/usr/bin/env bash
# Builds .venv-xfem with ngsxfem, the peer of the benchmarks. It brings its own BLAS and
# OpenCASCADE, so it stays apart from DOLFINx.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/common.sh
source scripts/wheel.sh

requirement="xfem==2.1.2608"
stamp="$requirement $(pwd -P)"
if [ "$(cat .venv-xfem/cutshape-peer 2>/dev/null)" = "$stamp" ] && is_fit .venv-xfem/bin/python; then
    exit 0
fi

declare -A tried
mapfile -t candidates < <(candidate_pythons 3.12 3.13 3.14)
for python in ${PYTHON:+"$PYTHON"} "${candidates[@]}" .venv/bin/python; do
    is_fit "$python" || continue
    version=$("$python" --version)
    [ -z "${tried[$version]:-}" ] || continue
    echo "Installing $requirement into .venv-xfem with $version"
    "$python" -m venv --clear .venv-xfem || continue
    tried[$version]=yes
    if pip_install .venv-xfem --only-binary :all: --constraint constraints.txt "$requirement" numpy; then
        echo "$stamp" >.venv-xfem/cutshape-peer
        exit 0
    fi
done
die "$requirement could not be installed for any Python here. It has wheels for 3.12:" \
    "    uv python install 3.12" "    pyenv install 3.12"

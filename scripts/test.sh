#!/usr/bin/env bash
# Runs the tests with .venv: all in serial, then the marked ones on 2 or on 3 ranks. With the
# argument "long", it runs those with that mark, and otherwise the rest.
#
# TEST_TIMEOUT and STAGE_TIMEOUT are the seconds after which one test, or one of the three stages,
# counts as hung. VENV is the absolute path of another environment to test.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/common.sh

venv=${VENV:-$PWD/.venv}
"$venv/bin/python" -c 'import gmsh' || die "the tests use Gmsh, which does not load."

chosen=${1:-not long}
cores=$(env -u OMP_NUM_THREADS nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

export PATH="$venv/bin:$PATH"
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
# A waiting MPICH rank sleeps now and then, which helps when there are more ranks than cores.
export MPIR_CVAR_CH4_PROGRESS_THROTTLE=${MPIR_CVAR_CH4_PROGRESS_THROTTLE:-1}
# Open MPI refuses more ranks than cores, and root, unless told. Jobs that run side by side must not
# all be bound to the first cores.
export PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
export PRTE_MCA_hwloc_default_binding_policy=none
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

# A process that finds another compiling the same form gives up after 10 s by default.
export XDG_CONFIG_HOME=$scratch/config
mkdir -p "$XDG_CONFIG_HOME/dolfinx"
echo '{"timeout": 120}' >"$XDG_CONFIG_HOME/dolfinx/dolfinx_jit_options.json"

# All processes and stages share JAX's compiled kernels.
export JAX_COMPILATION_CACHE_DIR=$scratch/jax JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0

options=(-q -o "faulthandler_timeout=${TEST_TIMEOUT:-420}" -o faulthandler_exit_on_timeout=true)
limit=(timeout --foreground --verbose --kill-after=10 "${STAGE_TIMEOUT:-1800}")
command -v timeout >/dev/null || limit=(env)  # macOS has none

in_serial() {
    "${limit[@]}" python -m pytest "${options[@]}" --durations=5 -m "$chosen" \
        -n $((cores < 4 ? cores : 4)) --dist worksteal
}

# on_ranks N MARKERS: shows the output of rank 0, and after a failure that of the others.
on_ranks() {
    local folder=$scratch/$1-ranks rank
    mkdir "$folder"
    "${limit[@]}" mpiexec -n "$1" \
        python -u -m scripts.pytest_rank "$folder" "${options[@]}" \
        -m "$2 and $chosen" </dev/null && return
    for ((rank = 1; rank < $1; rank++)); do
        printf '\n--- Output of rank %d\n' "$rank"
        cat "$folder/$rank.log"
    done
    return 1
}

summary=()
status=0
stage() {
    local start=$SECONDS outcome=ok
    printf '\n=== %s\n' "$1"
    "${@:2}" || { outcome=FAILED status=1; }
    summary+=("$1: $outcome, $((SECONDS - start)) s")
}

stage "Serial" in_serial
stage "2 ranks" on_ranks 2 mpi
stage "3 ranks" on_ranks 3 mpi3
printf '%s\n' "" "${summary[@]}"
exit $status

#!/usr/bin/env bash
# Runs the wheel demo across two hosts, kills a rank, resumes, and compares with a job on one host.
#
#     sudo scripts/check-hosts.sh [OPTION OF THE DEMO...]
#
# The hosts are network namespaces joined by one link. Each has its own name, shared memory, temporary
# folder and cache of forms, so they share only the output folder and the programs. VENV is the
# absolute path of an environment to use in place of .venv.
set -euo pipefail

# mpiexec calls this script as it would call ssh: [OPTION...] HOST COMMAND...
if [ -n "${CUTSHAPE_HOSTS:-}" ]; then
    while [[ $1 == -* ]]; do shift; done
    own=$CUTSHAPE_HOSTS/host-${1##*.}
    exec env TMPDIR="$own" XDG_CACHE_HOME="$own" \
        ip netns exec "${CUTSHAPE_HOSTS##*/}-${1##*.}" unshare --uts --ipc sh -c \
        "hostname host-${1##*.} && mount -t tmpfs tmpfs /dev/shm && ${*:2}"
fi

script=$(realpath "$0")
cd "$(dirname "$script")/.."
source scripts/common.sh
[ "$(id -u)" -eq 0 ] || die "network namespaces need root."
command -v ip >/dev/null || die "iproute2 is missing."

export PATH="${VENV:-$PWD/.venv}/bin:$PATH"
scratch=$(mktemp -d -t cutshape-XXXXXX)
name=${scratch##*/}
network=192.0.2
demo=(python -u demos/wheel.py --max-iterations 12 "$@")

# The namespaces are this script's own, and so is every process in them.
kill_host() {
    ip netns pids "$name-$1" | xargs -r kill -KILL 2>/dev/null || true
}

clean_up() {
    for host in 1 2; do
        kill_host $host
        ip netns delete "$name-$host" || true
    done
    rm -rf "$scratch"
}
trap clean_up EXIT

ip netns add "$name-1"
ip netns add "$name-2"
ip link add eth0 netns "$name-1" type veth peer name eth0 netns "$name-2"
for host in 1 2; do
    mkdir "$scratch/host-$host"
    ip -n "$name-$host" address add "$network.$host/24" dev eth0
    ip -n "$name-$host" link set eth0 up
    ip -n "$name-$host" link set lo up
done

if mpiexec --version | grep -qE 'Open ?(MPI|RTE)'; then
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    launcher=(--prtemca plm_ssh_agent "$script" --bind-to none --host "$network.1,$network.2")
else
    launcher=(-launcher ssh -launcher-exec "$script" -iface eth0 -hosts "$network.1,$network.2")
fi

across_hosts() {
    CUTSHAPE_HOSTS=$scratch timeout --foreground 1800 "$script" "$network.1" \
        "$(printf '%q ' mpiexec "${launcher[@]}" -n 2 "${demo[@]}" --output "$scratch/two" --resume)" \
        </dev/null
}

echo "=== One host"
mpiexec -n 2 "${demo[@]}" --output "$scratch/one" </dev/null

echo "=== Two hosts, until the second fails"
across_hosts 2>&1 | while IFS= read -r line; do
    echo "$line"
    [[ $line != "iteration   5 "* ]] || kill_host 2
done || true
[ ! -e "$scratch/two/design.png" ] || die "the job did not fail with its host."
kill_host 1
[ -s "$scratch/two/checkpoint.cutshape" ] || die "the job left no checkpoint."

echo "=== Two hosts, resumed"
across_hosts | tee "$scratch/resumed"
! grep -q "^iteration   1 " "$scratch/resumed" || die "the job started again."
check_results "$scratch/two"

sent=$(ip netns exec "$name-2" cat /sys/class/net/eth0/statistics/tx_bytes)
python - "$scratch"/{one,two}/history.csv "$sent" <<'PYTHON'
import sys

import numpy as np

one, two = (np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2)) for path in sys.argv[1:3])
megabytes = int(sys.argv[3]) / 1e6
if megabytes < 1:
    sys.exit("error: the ranks did not use the link.")
if one.shape != two.shape:
    sys.exit(f"error: one host took {len(one) - 1} iterations, and two took {len(two) - 1}.")
difference = np.abs(two / one - 1).max()
print(f"{len(one) - 1} iterations differ by {difference:.0e}. Host 2 sent {megabytes:.0f} MB.")
if not difference < 1e-5:
    sys.exit("error: that is more than the solvers' tolerance explains.")
PYTHON

# shellcheck shell=bash
# The conda route: finding a package manager, and using it. Source common.sh first.

# shellcheck disable=SC2034
MANAGERS="micromamba, mamba or conda"

# Prints the package manager, or fails. One that is a shell function names its program in a variable.
find_manager() {
    local candidate
    for candidate in micromamba mamba "${MAMBA_EXE:-}" conda "${CONDA_EXE:-}"; do
        if [ -n "$candidate" ] && "$candidate" --version >/dev/null 2>&1 </dev/null; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

# conda_create MANAGER FOLDER FILE: makes an environment from conda-forge alone. The packages are
# named one by one, because with a file `conda` also asks the channels of the user's settings.
conda_create() {
    local log spec specs=()
    while read -r spec; do
        specs+=("$spec")
    done < <(sed -n '/^dependencies:/,$s/^ *- *\([^ #]*\).*/\1/p' "$3")
    # Quiet, some managers would not say why they fail.
    if ! log=$("$1" create --yes --prefix "$2" --override-channels --channel conda-forge \
        "${specs[@]}" </dev/null 2>&1); then
        tail -n 40 <<<"$log" >&2
        return 1
    fi
}

# conda_constraints ENVIRONMENT: prints pip's constraints. They hold what conda has installed.
conda_constraints() {
    "$1/bin/python" -I - constraints.txt <<'PYTHON'
import json, re, sys
from importlib.metadata import Distribution
from pathlib import Path

def key(name):
    return re.sub(r"[-_.]+", "-", name).lower()

pins = dict(line.strip().split("==") for line in open(sys.argv[1]) if line[0] != "#")
pins = {key(name): version for name, version in pins.items()}
for record in Path(sys.prefix, "conda-meta").glob("*.json"):
    for file in json.loads(record.read_bytes()).get("files", []):
        path = Path(sys.prefix, file)
        if path.match("site-packages/*.dist-info/METADATA") and path.exists():
            package = Distribution.at(path.parent)
            pins[key(package.name)] = package.version
print(*map("==".join, pins.items()), sep="\n")
PYTHON
}

# shellcheck shell=bash
# What the scripts share. This and the conda route keep to Bash 3.2, which macOS has.

die() {
    printf 'error: %s\n' "$1" >&2
    shift
    [ $# -eq 0 ] || printf '%s\n' "$@" >&2
    exit 1
}

# Running the interpreter is the only test that a pyenv shim for an inactive version fails.
is_fit() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1 </dev/null
}

# pip_install ENVIRONMENT ARGUMENT...: installs, then byte-compiles on all cores, where pip uses one.
# Left to the first import, that would recur at every start under PYTHONDONTWRITEBYTECODE.
pip_install() {
    "$1/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile "${@:2}" ||
        return
    # As with pip, a file that does not compile is no error: packages ship templates.
    "$1/bin/python" -W ignore -m compileall -qq -j 0 "$1/lib" || true
}

# check_results FOLDER: stops unless an optimisation has left its files there.
check_results() {
    local file
    for file in history.csv design.png history.png; do
        [ -s "$1/$file" ] || die "the optimisation left no $file."
    done
}

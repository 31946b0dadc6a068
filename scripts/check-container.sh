#!/usr/bin/env bash
# Proves docker/Dockerfile without a container engine: carries out its instructions in a clean
# Debian 13 tree, on the last commit, then runs a small 2-rank job there as the image's user.
#
#     sudo scripts/check-container.sh [MIRROR]
#
# MIRROR, or $DEBIAN_MIRROR, replaces debootstrap's default. The host's micromamba stands for that of
# the micromamba image. The certificate bundle SSL_CERT_FILE reaches the RUN steps if it is set. If
# Apptainer is on the PATH, it runs the manual's one-node job in the tree too. This takes 5 GB under
# $TMPDIR.
set -euo pipefail
script=$(realpath "$0")
cd "$(dirname "$script")/.."
source scripts/common.sh

if [ "${1:-}" != --inside ]; then
    [ "$(id -u)" -eq 0 ] || die "debootstrap and chroot need root."
    command -v debootstrap >/dev/null || die "debootstrap is missing. Install Debian's package of it."
    command -v micromamba >/dev/null || die "micromamba is missing."
    mirror=${1:-${DEBIAN_MIRROR:-}}
    scratch=$(mktemp -d)
    trap 'rm -rf --one-file-system "$scratch"' EXIT
    git archive --prefix=context/ HEAD | tar -x -C "$scratch"
    # Every mount and process in these namespaces ends with them.
    unshare --mount-proc --propagation private --pid --fork --kill-child \
        "$script" --inside "$scratch" "$mirror"
    exit
fi

context=$2/context tree=$2/tree mirror=$3
user=root
folder=/
variables=(PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin)
certificates=()

# in_tree [NAME=VALUE...] COMMAND...: with the image's user, folder and variables, and no others.
in_tree() {
    local uid gid home
    IFS=: read -r _ _ uid gid _ home _ < <(grep "^$user:" "$tree/etc/passwd")
    chroot --userspec="$uid:$gid" "$tree" \
        /usr/bin/env -i -C "$folder" "HOME=$home" "${variables[@]}" "$@" </dev/null
}

do_from() {
    [[ $1 == debian:13* ]] || die "the base image $1 is not Debian 13."
    debootstrap --variant=minbase trixie "$tree" ${mirror:+"$mirror"} >"$tree.log" 2>&1 ||
        die "debootstrap failed:" "$(tail "$tree.log")"
    mount -t proc proc "$tree/proc"
    mount -t sysfs -o ro sysfs "$tree/sys"
    mkdir -p "$tree/dev/shm"
    mount -t tmpfs -o size=1g tmpfs "$tree/dev/shm"
    # A container engine supplies this file too. MPICH looks up the host's own name.
    echo "127.0.0.1 localhost $(uname -n)" >"$tree/etc/hosts"
    if [ -n "${SSL_CERT_FILE:-}" ]; then
        cp "$SSL_CERT_FILE" "$tree/run/certificates.pem"
        certificates=(MAMBA_SSL_VERIFY=/run/certificates.pem)
    fi
}

# As in Docker, a folder's contents are copied, not the folder.
do_copy() {
    local source target=$tree${*: -1}
    [[ ${*: -1} == /*/ ]] || die "COPY must be: COPY SOURCE... /FOLDER/"
    mkdir -p "$target"
    if [[ $1 == --* ]]; then
        [[ $* == --from=mambaorg/micromamba:*" /bin/micromamba "* ]] || die "cannot COPY $*"
        cp -L "$(command -v micromamba)" "$target"
        return
    fi
    for source in "${@:1:$#-1}"; do
        [ ! -d "$context/$source" ] || source=$source/.
        cp -R "$context/$source" "$target"
    done
}

do_env() {
    local assignments
    assignments=$(in_tree sh -c "printf '%s\n' $1")
    mapfile -t -O ${#variables[@]} variables <<<"$assignments"
}

# Without -r, `read` joins the lines that end in a backslash.
# shellcheck disable=SC2162
while read instruction arguments <&3; do
    echo "=== $instruction $(tr -s ' ' <<<"$arguments")"
    read -ra words <<<"$arguments"
    case $instruction in
        FROM) do_from "$arguments" ;;
        RUN) in_tree "${certificates[@]}" sh -c "$arguments" ;;
        COPY) do_copy "${words[@]}" ;;
        ENV) do_env "$arguments" ;;
        USER) user=$arguments ;;
        WORKDIR) folder=$arguments && mkdir -p "$tree$folder" ;;
        CMD) ;;
        *) die "this script cannot carry out $instruction." ;;
    esac
done 3< <(grep -vE '^\s*(#|$)' "$context/docker/Dockerfile")

small=(--size 0.1 --max-iterations 2 --output wheel)

echo "=== The job, as $user"
[ "$(in_tree id -u)" -ne 0 ] || die "the image runs as root."
in_tree RANKS=2 timeout --foreground 900 wheel-job.sh "${small[@]}"
check_results "$tree$folder/wheel"
echo "The Dockerfile's steps and the job work."

if ! command -v apptainer >/dev/null; then
    echo "Apptainer is not on the PATH, and was not tried."
    exit
fi
echo "=== The one-node job, with Apptainer"
umount "$tree"/{proc,sys,dev/shm}
mkdir -p "$tree/.singularity.d/env"
# As Apptainer does with the ENV of an image that it converts.
printf 'export %q\n' "${variables[@]}" >"$tree/.singularity.d/env/10-docker2singularity.sh"
# As on a cluster, the user has no privileges, and cannot write to the image.
chmod 755 "$2"
install --directory --owner nobody "$2/job"
cd "$2/job"
HOME=$PWD setpriv --reuid nobody --regid "$(id -g nobody)" --clear-groups \
    timeout --foreground 900 apptainer exec --cleanenv "$tree" \
    mpiexec -n 2 python /opt/cutshape/demos/wheel.py "${small[@]}" </dev/null
check_results wheel
echo "The job works with Apptainer."

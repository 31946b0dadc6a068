#!/bin/sh
# An mpiexec job for the image: optimises the wheel on $RANKS ranks. Arguments go to the demo.
#
#     mkdir -p results
#     docker run --rm --init --shm-size 1g --user "$(id -u):$(id -g)" -e HOME=/tmp -e RANKS=4 \
#         -v "$PWD/results:/data" cutshape wheel-job.sh --size 0.05 --output wheel
exec mpiexec -n "${RANKS:-2}" python /opt/cutshape/demos/wheel.py "$@"

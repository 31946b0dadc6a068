# From the top of the repository:
#
#     docker build -f docker/Dockerfile -t cutshape .
#
# The DOLFINx wheels are for x86-64. On another processor, add --platform linux/amd64.
FROM debian:13-slim

# FFCx compiles forms at run time, so the compiler and Python's headers stay. The rest is for Gmsh.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates gcc libc6-dev python3 python3-dev python3-venv \
        libfontconfig1 libgl1 libglu1-mesa libgomp1 libx11-6 libxcursor1 libxext6 libxfixes3 \
        libxft2 libxinerama1 libxrender1 \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md LICENSE /opt/cutshape/source/
COPY cutshape /opt/cutshape/source/cutshape/
RUN python3 -m venv /opt/cutshape/venv \
    && cd /opt/cutshape/source \
    && /opt/cutshape/venv/bin/pip install --no-cache-dir --constraint constraints.txt ".[wheels]" \
    && rm -rf build cutshape.egg-info

COPY demos /opt/cutshape/demos/
COPY docker/wheel-job.sh /usr/local/bin/

RUN useradd --create-home --uid 1000 cutshape \
    && install --directory --owner cutshape --group cutshape /data

# Parallelism comes from MPI ranks, each with one thread.
ENV PATH=/opt/cutshape/venv/bin:$PATH OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONUNBUFFERED=1
USER cutshape
WORKDIR /data
CMD ["bash"]

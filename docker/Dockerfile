# From the top of the repository:
#
#     docker build -f docker/Dockerfile -t cutshape .
FROM debian:13-slim

RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/*
COPY --from=mambaorg/micromamba:2.9.0 /bin/micromamba /usr/local/bin/

# The environment has a compiler of its own, for the forms that FFCx compiles at run time.
COPY environment.yml scripts/as_venv.py /opt/cutshape/source/
RUN micromamba create --yes --root-prefix /tmp/mamba --prefix /opt/cutshape/venv \
        --file /opt/cutshape/source/environment.yml \
    && /opt/cutshape/venv/bin/python /opt/cutshape/source/as_venv.py \
    && rm -rf /tmp/mamba /root/.cache

COPY pyproject.toml README.md LICENSE /opt/cutshape/source/
COPY cutshape /opt/cutshape/source/cutshape/
RUN cd /opt/cutshape/source \
    && /opt/cutshape/venv/bin/pip install --no-cache-dir --no-index --no-build-isolation . \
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

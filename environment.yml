# DOLFINx and all else that cutshape needs. `make`, CI and the container use this file too.
name: cutshape
channels:
  - conda-forge
  - nodefaults
variables:
  # Over UCX, its default, MPICH 5.0 loses messages between hosts. scripts/as_venv.py sets this too.
  MPIR_CVAR_CH4_NETMOD: ofi
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - mpi4py
  - mpich  # or openmpi
  # Left to itself, the solver may pair BLIS with the slow reference LAPACK.
  - libblas=*=*openblas
  - liblapack=*=*openblas
  # One pool of threads for BLAS and for the OpenMP code in PETSc's solvers.
  - libopenblas=*=openmp*
  - jax>=0.8
  - jaxlib=*=cpu*  # the CUDA build takes gigabytes, and cutshape uses no GPU
  - h5py>=3.11
  - matplotlib-base>=3.9
  - meshio>=5.3.5
  - networkx>=3.2
  - numpy>=2.0
  - python-gmsh>=4.13
  - scipy>=1.13
  - threadpoolctl>=3.5
  - pip
  - setuptools>=77

"""Level-set topology optimisation with CutFEM and automatic shape differentiation."""

from mpi4py import MPI  # noqa

"""Level-set topology optimisation with CutFEM and automatic shape differentiation."""

from mpi4py import MPI  # noqa

from cutshape.assembly.assemble import assemble_matrix, assemble_scalar, assemble_vector, form
from cutshape.errors import CutShapeError
from cutshape.geometry.cut import Cut
from cutshape.geometry.level_set import level_set

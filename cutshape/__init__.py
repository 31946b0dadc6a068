"""Level-set topology optimisation with CutFEM and automatic shape differentiation."""

from mpi4py import MPI  # noqa

from cutshape.assembly.assemble import assemble_matrix, assemble_scalar, assemble_vector, form
from cutshape.derivatives.functional import Functional
from cutshape.derivatives.taylor import taylor_test
from cutshape.errors import CutShapeError
from cutshape.geometry.cut import Cut
from cutshape.geometry.level_set import level_set
from cutshape.solve.linear import LinearProblem
from cutshape.solve.nonlinear import NonlinearProblem

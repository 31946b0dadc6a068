"""Level-set topology optimisation with CutFEM and automatic shape differentiation.

The examples in the docstrings all start from these names: a unit square, solid where x < 0.6.

Example:
    >>> from mpi4py import MPI
    >>> import numpy as np
    >>> import ufl
    >>> from dolfinx import fem, mesh
    >>> import cutshape
    >>> from cutshape import analytic, levelset, manufacturing, physics, shapes
    >>> msh = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
    >>> x = ufl.SpatialCoordinate(msh)
    >>> phi = cutshape.level_set(msh, lambda x: x[0] - 0.6)
    >>> cut = cutshape.Cut(phi)
    >>> solid = cut.inside
    >>> wall = cutshape.region(msh, 1, mesh.locate_entities(msh, 1, lambda x: x[0] < 1e-9))
    >>> V = fem.functionspace(msh, ("Lagrange", 2))
    >>> u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    >>> def integral(form):
    ...     return round(cutshape.assemble_scalar(form), 6) + 0.0
"""

# ruff: noqa: E402
from cutshape.requirements import check as _check

_check()

from cutshape.parallel import abort_on_uncaught_exception as _abort_on_uncaught_exception

_abort_on_uncaught_exception()

from cutshape import analytic, levelset, manufacturing, physics, shapes
from cutshape.assembly.assemble import assemble_matrix, assemble_scalar, assemble_vector, form
from cutshape.derivatives.functional import Functional, exp, log, maximum
from cutshape.derivatives.taylor import taylor_test
from cutshape.eigen.problem import EigenProblem
from cutshape.errors import CutShapeError, InputError, SolveError
from cutshape.geometry.cut import Cut, Phase
from cutshape.geometry.level_set import level_set
from cutshape.geometry.periodic import Periodic
from cutshape.geometry.regions import region
from cutshape.io.fitted.write import write_mesh
from cutshape.io.meshes import read_mesh
from cutshape.io.pictures import plot
from cutshape.io.pyvista_mesh import to_pyvista
from cutshape.io.stl import write_stl
from cutshape.io.vtk import write_vtk
from cutshape.optimise.augmented import AugmentedLagrangian
from cutshape.optimise.checkpoint import load_design
from cutshape.optimise.constraint import Constraint
from cutshape.optimise.history import Iteration, Result
from cutshape.optimise.iterate import Iterate
from cutshape.optimise.method import Method, Outcome
from cutshape.optimise.null_space import NullSpace
from cutshape.optimise.optimiser import Optimiser
from cutshape.optimise.reanalysis import reanalyse
from cutshape.optimise.state import State
from cutshape.solve.fixed import fixed
from cutshape.solve.problem import LinearProblem, NonlinearProblem
from cutshape.threads import share_the_cores as _share_the_cores
from cutshape.transient.problem import TransientProblem

_share_the_cores()  # last, when every library is loaded

__version__ = "0.2.0"

__all__ = [
    "AugmentedLagrangian",
    "Constraint",
    "Cut",
    "CutShapeError",
    "EigenProblem",
    "Functional",
    "InputError",
    "Iterate",
    "Iteration",
    "LinearProblem",
    "Method",
    "NonlinearProblem",
    "NullSpace",
    "Optimiser",
    "Outcome",
    "Periodic",
    "Phase",
    "Result",
    "SolveError",
    "State",
    "TransientProblem",
    "analytic",
    "assemble_matrix",
    "assemble_scalar",
    "assemble_vector",
    "exp",
    "fixed",
    "form",
    "level_set",
    "levelset",
    "load_design",
    "log",
    "manufacturing",
    "maximum",
    "physics",
    "plot",
    "read_mesh",
    "reanalyse",
    "region",
    "shapes",
    "taylor_test",
    "to_pyvista",
    "write_mesh",
    "write_stl",
    "write_vtk",
]

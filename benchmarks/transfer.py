"""Judge a saved wheel on the mesh of another run, at the same volume. For `speed.py`.

A refined mesh keeps the coarse polygon of the bore, and so has a slightly smaller torque. Only
compliances on one mesh compare.

python benchmarks/transfer.py FOLDER SIZE OTHER_SIZE
"""

import sys

import numpy as np
from dolfinx import fem
from runs import HERE
from scipy.optimize import brentq

import cutshape


def problem(size):
    """The names of the wheel demo, without its last cell, which optimises."""
    sys.argv, names = ["wheel.py", "--size", size], {}
    exec((HERE.parent / "demos" / "wheel.py").read_text().rpartition("# %%")[0], names)
    return names


folder, size, other = sys.argv[1:]
saved, names = cutshape.load_design(folder, problem(size)["msh"]), problem(other)
phi, cells = names["phi"], np.arange(len(names["msh"].geometry.dofmaps[0]), dtype=np.int32)
spaces = phi.function_space, saved.function_space
phi.interpolate_nonmatching(saved, cells, fem.create_interpolation_data(*spaces, cells, 1e-3))
phi.x.scatter_forward()
moved = phi.x.array.copy()


def excess(offset):
    phi.x.array[:] = moved + offset
    return names["fraction"].value() - 0.4


excess(brentq(excess, -float(other), float(other), xtol=1e-9))
compliance = names["compliance"].value()
if names["msh"].comm.rank == 0:
    print(compliance)

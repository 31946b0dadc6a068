"""Taking the units out of a matrix.

PETSc's pivot thresholds are absolute, and a residual norm adds up the equations of all fields.
Both need entries near 1, whatever the units of length and of the materials.
"""

from typing import Any

from mpi4py import MPI

import numpy as np

from cutshape.parallel import total
from cutshape.quadrature.rules import Array
from cutshape.solve.unknowns import Field


def stiffness(comm: MPI.Comm, blocks: list[list[Any]], fields: list[Field]) -> Array:
    """The typical diagonal entry of each field, as a power of 4, so that scaling is exact.

    Vector fields come first. A later field, such as a pressure, gets the diagonal of its Schur
    complement if that is larger than its own. Collective.
    """
    result = np.zeros(len(fields))
    for i in sorted(range(len(fields)), key=lambda i: -fields[i].space.value_size):
        vector = blocks[i][i].getDiagonal()
        logarithms = np.log(np.abs(vector.array_r[vector.array_r != 0]))
        vector.destroy()
        count = total(comm, len(logarithms))
        typical = np.exp(total(comm, logarithms) / count) if count else 0.0
        rows = blocks[i][i].getSize()[0]
        for j in np.flatnonzero(result):
            if rows and blocks[i][j] is not None and blocks[j][i] is not None:
                coupling = blocks[i][j].norm() * blocks[j][i].norm()
                typical = max(typical, coupling / (rows * result[j]))
        result[i] = typical
    result[result == 0] = 1
    return np.asarray(4.0 ** np.round(np.log2(result) / 2))

"""The case of `assembly.py` in ngsxfem, for an interpreter that has the PyPI package xfem.

ngsxfem gets its fastest known route: the ghost penalty is assembled for one component and added
to all three, and the shape derivative is a formula derived by hand.
"""

import json
import sys
import time
from itertools import permutations

import netgen.meshing
import ngsolve as ngs
import numpy as np
import xfem

LAMBDA, MU = 0.5769, 0.3846
cubes = int(sys.argv[1]) if sys.argv[1:] else 40
ngs.SetNumThreads(1)

shape = (cubes + 1,) * 3
x = np.indices(shape).reshape(3, -1) / cubes
origins = np.ravel_multi_index(np.indices((cubes,) * 3).reshape(3, -1), shape)
strides = [(cubes + 1) ** axis for axis in (2, 1, 0)]
walks = np.array([[0, i, i + j, i + j + k] for i, j, k in permutations(strides)])
raw = netgen.meshing.Mesh(dim=3)
raw.AddPoints(x.T.copy())
tetrahedra = np.add.outer(origins, walks).reshape(-1, 4).astype(np.int32)
raw.AddElements(dim=3, index=raw.AddRegion("cube", dim=3), data=tetrahedra, base=0)
msh = ngs.Mesh(raw)

phi, field = (ngs.GridFunction(space(msh, order=1)) for space in (ngs.H1, ngs.VectorH1))
field.vec.FV().NumPy()[:] = np.ravel([x[0] * x[1], np.sin(x[0] + x[2]), x[1] * x[2] ** 2])
scalars, vectors = (space(msh, order=1, dgjumps=True) for space in (ngs.H1, ngs.VectorH1))
cut = xfem.CutInfo(msh)


def energy(u, v):
    strains = [ngs.Sym(ngs.Grad(w)) for w in (u, v)]
    divergences = ngs.Trace(ngs.Grad(u)) * ngs.Trace(ngs.Grad(v))
    return 2 * MU * ngs.InnerProduct(*strains) + LAMBDA * divergences


def stiffness():
    cut.Update(phi)
    active, crossed = (cut.GetElementsOfType(kind) for kind in (xfem.HASNEG, xfem.IF))
    facets = xfem.GetFacetsWithNeighborTypes(
        msh, a=active, b=crossed, bnd_val_a=False, bnd_val_b=False
    )

    def assembled(whole, term):
        space = xfem.Restrict(whole, active)
        a = xfem.RestrictedBilinearForm(
            space, element_restriction=active, facet_restriction=facets, check_unused=False
        )
        a += term(*space.TnT())
        return a.Assemble().mat

    def ghost(u, v):
        du, dv = (ngs.grad(w) - ngs.grad(w.Other()) for w in (u, v))
        skeleton = ngs.dx(skeleton=True, definedonelements=facets, bonus_intorder=-2)
        return 1e-3 * (LAMBDA + MU) * (np.sqrt(3) / cubes) ** 3 * du * dv * skeleton

    inside = xfem.dCut(phi, xfem.NEG, order=0, definedonelements=active)
    penalty = assembled(scalars, ghost)
    matrix = assembled(vectors, lambda u, v: energy(u, v).Compile() * inside)
    # Rows and columns go component by component, each with the pattern of the scalar matrix.
    added, _, starts = map(np.asarray, penalty.CSR())
    row = np.repeat(np.arange(len(starts) - 1), np.diff(starts).astype(int))
    begin, end = starts[:-1].astype(int)[row], starts[1:].astype(int)[row]
    places = np.arange(len(added)) + 2 * begin
    for component, entries in enumerate(matrix.AsVector().FV().NumPy().reshape(3, -1)):
        entries[places + component * (end - begin)] += added
    return matrix


def shape_derivative():
    crossed = cut.GetElementsOfType(xfem.IF)
    interface = xfem.dCut(phi, xfem.IF, order=1, definedonelements=crossed)
    rate = (-energy(field, field) / ngs.Norm(ngs.grad(phi))).Compile()
    derivative = ngs.LinearForm(phi.space)
    derivative += rate * phi.space.TestFunction() * interface
    return derivative.Assemble().vec


times = []
for steps in (3, 2, 1, 0):
    moved = x + steps / (2 * cubes)
    phi.vec.FV().NumPy()[:] = -np.cos(4 * np.pi * moved).prod(axis=0) / 4 - 0.025
    begun = time.perf_counter()
    matrix = stiffness()
    assembled = time.perf_counter()
    gradient = shape_derivative()
    times.append([assembled - begun, time.perf_counter() - assembled])

best = np.min(times[1:], axis=0)
checks = [matrix.AsVector().Norm(), gradient.FV().NumPy().sum()]
print(json.dumps({"matrix": best[0], "gradient": best[1], "checks": checks}))

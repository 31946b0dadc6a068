"""The cost of gradients through steps in time, in forward runs, and the memory that they take.

python benchmarks/transient.py [CASE ...]

A forward run is `TransientProblem.solve` for a new design. A gradient is all the work that follows
it, the value included. Times are CPU seconds on one core, the best of three after a warm-up.
Memory is the peak of what Python and NumPy allocate during both.
"""

import sys
import time
import tracemalloc

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import cutshape
from cutshape import physics
from cutshape.facade import core
from cutshape.rewrite.relaxation import Relaxation

CASES = {
    "small": {"cells": (16, 16), "steps": 100},
    "plane": {"cells": (200, 200), "steps": 50},
    "long": {"cells": (64, 64), "steps": 2000},
    "space": {"cells": (32, 32, 32), "steps": 20},
    "nonlinear": {"cells": (64, 64), "steps": 20, "nonlinear": True},
    "moving": {"cells": (100, 100), "steps": 100, "moving": True},
    "three": {"cells": (100, 100), "steps": 100, "terms": 3},
    "layout": {"cells": (100, 100), "steps": 100, "layout": True},
    "both": {"cells": (100, 100), "steps": 100, "layout": True, "terms": 3},
}


def build(cells, steps, nonlinear=False, moving=False, terms=1, layout=False):
    """Heat under a pulse in a body with holes: the run, a functional, and its variable."""
    msh = (mesh.create_unit_square, mesh.create_unit_cube)[len(cells) - 2](MPI.COMM_SELF, *cells)
    phi = cutshape.level_set(msh, lambda x: -np.cos(4 * np.pi * x).prod(axis=0) - 0.3)
    solid, V = cutshape.Cut(phi).inside, phi.function_space
    T, old, source, power = *(fem.Function(V) for _ in range(3)), fem.Constant(msh, 0.0)
    u, v, dt = T if nonlinear else ufl.TrialFunction(V), ufl.TestFunction(V), 1 / steps
    a = u * v / dt * solid.dx + physics.heat_conduction(u, v, solid, 1 + T**2 if nonlinear else 1)
    L = (old / dt + power * source) * v * solid.dx
    step = cutshape.NonlinearProblem(a - L, T) if nonlinear else cutshape.LinearProblem(a, L, u=T)

    def before_step(k):
        power.value = 20 * np.sin(np.pi * (k + 0.5) * dt) ** 2
        if moving or k == 0:
            source.interpolate(lambda x: np.exp(-20 * ((x[0] - k * dt) ** 2 + x[1] ** 2)))

    run = cutshape.TransientProblem(step, previous=old, steps=steps, before_step=before_step)
    J = run.sum(dt * T**2 * solid.dx)
    if terms == 3:
        J = J / run.sum(dt * T * solid.dx) + cutshape.Functional(T**2 * solid.dx, [run])
    if layout:
        relaxation = Relaxation([phi])
        (J,), (phi,) = relaxation.functionals([J]), relaxation.fields
        phi.x.array[:] = 0.5
    return core(J).problems[0], J, phi


def measure(run, J, phi):
    phi.x.array[:] += 1e-6
    begun = time.process_time()
    run.solve()
    solved = time.process_time()
    J.gradient(phi)
    return solved - begun, time.process_time() - solved


print("| Case | Unknowns | Steps | Forward run | Gradient | Ratio | States | Memory |")
for name in sys.argv[1:] or CASES:
    problem = build(**CASES[name])
    forward, backward = np.min([measure(*problem) for _ in range(4)][1:], axis=0)
    tracemalloc.start()
    measure(*problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    size, steps = len(problem[2].x.array), CASES[name]["steps"]
    print(
        f"| {name} | {size:,} | {steps} | {forward:.2f} s | {backward:.2f} s | "
        f"{backward / forward:.1f} | {8e-6 * size * steps:.0f} MB | {peak / 1e6:.0f} MB |",
        flush=True,
    )

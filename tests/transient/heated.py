"""A plate that is heated and cooled, whose forms the tests of steps in time share."""

import numpy as np
import ufl
from boxes import boxed, unit_box
from dolfinx import fem

import cutshape
from cutshape import physics


def wavy(x):
    return x[1] - 0.62 - 0.11 * np.sin(5 * x[0])


class Plate:
    """The theta scheme, with a source `power * shape` and the left edge held at `edge`."""

    def __init__(self, level=wavy, cells=(6, 5), theta=0.7, held=True, initial=None):
        self.mesh = msh = unit_box(*cells)
        self.phi = cutshape.level_set(msh, *[level] * (level is not None))
        self.solid = solid = cutshape.Cut(self.phi).inside
        self.V = V = fem.functionspace(msh, ("Lagrange", 1))
        names = ("T", "old", "shape", "conductivity")
        self.T, self.old, self.shape, self.conductivity = (fem.Function(V, name=n) for n in names)
        self.dt, self.power, self.edge, self.theta = (
            fem.Constant(msh, value) for value in (0.05, 1.0, 0.0, theta)
        )
        self.shape.x.array[:] = self.conductivity.x.array[:] = 1
        self.old.interpolate(initial or (lambda x: 1 + x[0] * x[1]))
        self.left = boxed(msh, 1, [0, 0], [0, 1])
        self.bcs = [cutshape.fixed(V, self.left, self.edge)] if held else []
        self.u, self.v = u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.a = u * v / self.dt * solid.dx + self.conduction(u, self.theta)
        self.L = (self.old / self.dt + self.power * self.shape) * v * solid.dx
        self.L -= self.conduction(self.old, 1 - self.theta)
        self.step = cutshape.LinearProblem(self.a, self.L, u=self.T, bcs=self.bcs)
        self.heat = self.T * solid.dx
        self.misfit = self.dt * (self.T - self.power * self.old) ** 2 * solid.dx

    def conduction(self, u, share):
        form = physics.heat_conduction(u, self.v, self.solid, self.conductivity, ghost=0.01)
        return share * form

    def run(self, before_step=None, steps=4, step=None):
        return cutshape.TransientProblem(
            step or self.step, previous=self.old, steps=steps, before_step=before_step
        )

    def loop(self, before_step=None, steps=4):
        """The sum of the misfit, and the final heat, by hand. It leaves the data as they were."""
        data = [self.old.x.array, self.shape.x.array]
        data += [c.value for c in (self.dt, self.power, self.edge)]
        given, total = [array.copy() for array in data], 0.0
        for k in range(steps):
            if before_step is not None:
                before_step(k)
            self.step.solve()
            total += cutshape.assemble_scalar(self.misfit)
            self.old.x.array[:] = self.T.x.array
        for array, values in zip(data, given, strict=True):
            array[...] = values
        return total, cutshape.assemble_scalar(self.heat)

    def everything(self, k):
        """Change a load, a function, a Dirichlet value and the matrix."""
        self.power.value = [2.0, 0.0, -1.0, 0.0][k]
        self.edge.value += 0.25
        if k == 1:
            self.shape.interpolate(lambda x: 1 + x[0])
        if k == 2:
            self.dt.value = 0.1


def order(functional, wrt):
    return min(cutshape.taylor_test(functional, wrt))

# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
# ---

# %% [markdown]
# # Verifying the shape derivatives
#
# A P1 level set $\phi$ on the unit square or cube defines $\Omega = \{\phi < 0\}$, its interface
# $\Gamma$ and the normal $n$. We differentiate
#
# $$
# J_1 = \int_\Omega f \,dx, \quad J_2 = \int_\Gamma f \,ds, \quad
# J_3 = \int_\Gamma \mathbf{f} \cdot n \,ds, \quad J_4 = \int_\Gamma |n - n_g|^2 \,ds
# $$
#
# with respect to every nodal value of $\phi$, where $f = \cos(x + y)$,
# $\mathbf{f} = f \, \mathbf{x}$, $n_g = \nabla g / |\nabla g|$ and $g = x - \sin(\pi y / 3) / 10$.
# The level sets are a ball, $|\mathbf{x} - \mathbf{c}| - 0.23$ about the centre $\mathbf{c}$, and
# waves that meet the outer boundary, $\prod_i \cos(2 \pi x_i) - 0.11$.
#
# Each automatic derivative is compared, in the maximum norm, with its closed form and with central
# differences. That is Table 1 of the paper. The Hessian of $J_4$ is then compared with central
# differences of its gradient.
#
#     python demos/verification.py [--sizes 8 16] [--dims 2 3]

# %%
import argparse
from itertools import product

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la, mesh

import cutshape
from cutshape import analytic, shapes

parser = argparse.ArgumentParser(description="Verify the shape derivatives.")
parser.add_argument("--sizes", type=int, nargs="+", default=[8, 16], help="cells along a side")
parser.add_argument("--dims", type=int, nargs="+", default=[2, 3], choices=[2, 3])
options, _ = parser.parse_known_args()

comm = MPI.COMM_WORLD
STEP = 1e-6

# %% [markdown]
# ## The integrals
#
# The automatic derivative is that of the quadrature rule, and the closed form is that of the
# integral. They agree to rounding once the rule resolves the cosine, which degree 8 does from
# 8 cells along a side.

# %%
DEGREE = 8


def integrals(cut):
    """The integrand, the measure and the closed-form derivative of each functional."""
    x, n, dGamma = ufl.SpatialCoordinate(cut.mesh), cut.normal, cut.dGamma(degree=DEGREE)
    f, dx = ufl.cos(x[0] + x[1]), cut.inside.dx(degree=DEGREE)
    slope = ufl.grad(x[0] - ufl.sin(ufl.pi * x[1] / 3) / 10)
    misfit = n - slope / ufl.sqrt(ufl.dot(slope, slope))
    return {
        "volume": (f, dx, analytic.volume_derivative(cut.inside, f, degree=DEGREE)),
        "surface": (f, dGamma, analytic.surface_derivative(cut, f, degree=DEGREE)),
        "flux": (ufl.dot(f * x, n), dGamma, analytic.flux_derivative(cut, f * x, degree=DEGREE)),
        "normal": (ufl.dot(misfit, misfit), cut.dGamma(degree=3), None),
    }


def level_sets(dim):
    return {
        "ball": shapes.ball([0.5] * dim, 0.23),
        "waves": lambda x: np.cos(2 * np.pi * x).prod(axis=0) - 0.11,
    }


# %% [markdown]
# ## Central differences
#
# A nodal value affects only the cells around its vertex. So vertices two cells apart can move
# together, and the integrals over single cells tell their effects apart. Three cells apart, the
# same holds for the columns of the Hessian.


# %%
def colours(phi, size, apart):
    """Masks that split the vertices into lattices of a given spacing."""
    dim = phi.function_space.mesh.topology.dim
    index = np.rint(size * phi.function_space.tabulate_dof_coordinates()[:, :dim]) % apart
    return [(index == colour).all(axis=1) for colour in product(range(apart), repeat=dim)]


def central_difference(evaluate, phi, direction):
    start, results = phi.x.array.copy(), []
    for step in (STEP, -STEP):
        phi.x.array[:] = start + step * direction
        results.append(np.array(evaluate()))
    phi.x.array[:] = start
    return (results[0] - results[1]) / (2 * STEP)


def gradients_by_differences(terms, phi, size):
    V = phi.function_space
    Q = fem.functionspace(V.mesh, ("DG", 0))
    forms = [integrand * ufl.TestFunction(Q) * measure for integrand, measure, _ in terms]
    owned = Q.dofmap.index_map.size_local
    cells, vertices = Q.dofmap.list[:owned], V.dofmap.list[:owned]

    def by_cell():
        return [cutshape.assemble_vector(form).array[cells] for form in forms]

    gradients = [la.vector(V.dofmap.index_map) for _ in forms]
    for moved in colours(phi, size, 2):
        for gradient, rate in zip(gradients, central_difference(by_cell, phi, moved), strict=True):
            np.add.at(gradient.array, vertices, rate * moved[vertices])
    for gradient in gradients:
        gradient.scatter_reverse(la.InsertMode.add)
        gradient.scatter_forward()
    return gradients


def largest(values):
    return comm.allreduce(np.abs(values).max(initial=0), op=MPI.MAX)


def check_hessian(J, phi, size):
    """The largest entry of the Hessian, of its error, and of its asymmetry."""
    H = J.hessian(phi)
    direction, action = H.createVecs()
    owned, figures = direction.getLocalSize(), []
    for moved in colours(phi, size, 3):
        direction.array[:] = moved[:owned]
        H.mult(direction, action)
        columns = action.array.copy()
        H.multTranspose(direction, action)
        differences = central_difference(lambda: J.gradient(phi).array[:owned], phi, moved)
        figures.append([largest(columns - other) for other in (0, differences, action.array)])
    return np.max(figures, axis=0)


# %% [markdown]
# ## The tables


# %%
def compare(size):
    """The errors of the gradients and of the Hessians on meshes of one size."""
    gradients, hessians = {name: {} for name in ("volume", "surface", "flux", "normal")}, {}
    for dim in options.dims:
        msh = (mesh.create_unit_square, mesh.create_unit_cube)[dim - 2](comm, *[size] * dim)
        for shape, level in level_sets(dim).items():
            case, phi = f"{shape} {dim}D", cutshape.level_set(msh, level)
            terms = integrals(cutshape.Cut(phi))
            differences = gradients_by_differences(terms.values(), phi, size)
            for name, approximate in zip(terms, differences, strict=True):
                integrand, measure, exact = terms[name]
                J = cutshape.Functional(integrand * measure)
                automatic = J.gradient(phi).array
                gradients[name][case] = (
                    largest(automatic),
                    None if exact is None else largest(automatic - exact.array),
                    largest(automatic - approximate.array),
                )
                if name == "normal":
                    hessians[case] = check_hessian(J, phi, size)
    return gradients, hessians


def show(*columns):
    text = (c if isinstance(c, str) else "n/a" if c is None else f"{c:.2e}" for c in columns)
    if comm.rank == 0:
        print("".join(f"{column:<15}" for column in text).rstrip(), flush=True)


for size in options.sizes:
    gradients, hessians = compare(size)
    show(f"\n{size} cells along a side\n")
    show("gradient", "level set", "largest entry", "AD - exact", "AD - FD")
    for name, rows in gradients.items():
        for case, figures in rows.items():
            show(name, case, *figures)
    show()
    show("Hessian", "level set", "largest entry", "AD - FD", "asymmetry")
    for case, figures in hessians.items():
        show("normal", case, *figures)

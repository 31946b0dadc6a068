"""Which PETSc solver suits a matrix, as a set of options."""

from collections.abc import Iterable, Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np

from cutshape.errors import SolveError
from cutshape.parallel import anywhere
from cutshape.solve.modes import rigid_modes
from cutshape.solve.system import System

type Options = dict[str, Any]

DIRECT_BELOW = {2: 400_000, 3: 12_000}
"""Up to this many unknowns, by dimension, a factorisation is the faster choice."""

FACTORISATIONS = ("lu", "cholesky")
PACKAGE = "pc_factor_mat_solver_type"

KRYLOV: Options = {"ksp_atol": 0.0, "ksp_divtol": 1e30}
GMRES: Options = {"ksp_type": "gmres", "ksp_gmres_restart": 100, "ksp_pc_side": "right"}
MULTIGRID: Options = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 1000,
    "pc_gamg_esteig_ksp_max_it": 10,
    "mg_levels_ksp_max_it": 1,
}
# Nitsche's penalty ties the unknowns of a cut cell together, which defeats a Jacobi smoother.
GAUSS_SEIDEL: Options = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
_COARSEST: Options = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
    "mat_mumps_icntl_24": 1,
}
# Smoothing six rigid modes costs more than the iterations that it saves. Plain aggregates need
# an exact coarse solve, or a W-cycle.
PLAIN_AGGREGATES: Options = {f"mg_coarse_{k}": v for k, v in _COARSEST.items()} | {
    "pc_mg_cycle_type": "w",
    "pc_gamg_agg_nsmooths": 0,
    "pc_gamg_threshold": 0.02,
    "pc_gamg_coarse_eq_limit": 20_000,
}
_JACOBI = {"ksp_type": "chebyshev", "ksp_max_it": 1, "pc_type": "pbjacobi", "esteig_ksp_type": "cg"}
RIGID_BODIES: Options = (
    {"pc_type": "mg", "pc_mg_cycle_type": "w"}
    # The coarsest level is small and often visited, so each rank solves all of it.
    | {"mg_coarse_pc_type": "redundant"}
    | {f"mg_coarse_redundant_{k}": v for k, v in _COARSEST.items()}
    # On the costly level, a short estimate of the spectrum gets a wider margin.
    | {"mg_fine_esteig_ksp_max_it": 6, "mg_fine_ksp_chebyshev_esteig": "0,0.1,0,1.2"}
    | {f"mg_{level}_{k}": v for level in ("fine", "levels") for k, v in _JACOBI.items()}
)
"""PETSc's multigrid on the levels of `bodies.py`, which cost less to make than GAMG's."""
_FOR_GAMG = ("pc_gamg_", "pc_mg_", "mg_")


def choose(system: System, given: Options, named: Iterable[str], limit: int, name: str) -> Options:
    """The user's options, completed. Collective.

    Args:
        system: The matrix.
        given: The user's options.
        named: The names of any more of them, in PETSc's database.
        limit: Under how many unknowns a factorisation is the default.
        name: That of the problem.
    """
    alone = given.get("ksp_type", "preonly") == "preonly"
    if alone and given.get("pc_type") == "cholesky" and not system.symmetric:
        raise SolveError(
            f"The matrix of {name} is not symmetric, so Cholesky's factorisation would solve "
            'with another. Use "pc_type": "lu" in the petsc_options.'
        )
    if given.get("pc_type") in FACTORISATIONS:
        return direct(system) | given
    if PACKAGE in given and "pc_type" not in given:
        general = {} if given[PACKAGE] == "mumps" else {"pc_type": "lu"}
        return direct(system) | general | given
    if "pc_type" in given:
        multigrid = MULTIGRID if given["pc_type"] == "gamg" else {}
        method = {} if "ksp_type" in given else GMRES
        return KRYLOV | method | multigrid | given
    exact = given["ksp_type"] == "preonly" if "ksp_type" in given else system.size < limit
    tuned = any(key.startswith(_FOR_GAMG) for key in (*given, *named))
    options = None if exact else iterative(system, gamg=tuned)
    if options and "ksp_type" in given:
        options = {k: v for k, v in options.items() if k not in ("ksp_norm_type", "ksp_pc_side")}
    return (options or KRYLOV | direct(system)) | given


def direct_limit(system: System, limits: Mapping[int, int]) -> int:
    """Under how many unknowns to factorise, given the usual limit for each dimension."""
    first, *others = system.unknowns.spaces
    dim = first.mesh.topology.dim
    # Multigrid stalls on the slivers of such a solid. So it gets as many cells as one of degree 1.
    if dim == 3 and not others and first.value_shape == (3,) and first.ufl_element().degree > 1:
        return max(limits[3], 8 * DIRECT_BELOW[3])
    return limits[dim]


def direct(system: System) -> Options:
    """A factorisation, by the best package that this PETSc has."""
    options: Options = {"ksp_type": "preonly", "pc_type": "lu"}
    if PETSc.Sys.hasExternalPackage("mumps"):
        # MUMPS's symmetric factorisation pivots, so the matrix may be indefinite.
        options["pc_type"] = "cholesky" if system.symmetric else "lu"
        options |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
    elif PETSc.Sys.hasExternalPackage("superlu_dist"):
        options["pc_factor_mat_solver_type"] = "superlu_dist"
    return options


def iterative(system: System, gamg: bool) -> Options | None:
    """A Krylov method with multigrid, or None if the matrix has no structure that suits it.

    With ``gamg``, the levels are GAMG's even for a solid.
    """
    fields = range(len(system.blocks))
    options = KRYLOV | {"ksp_max_it": 1000}
    if pressure_of(system) is not None:
        return (
            options
            | GMRES
            | {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"}
            | {"pc_fieldsplit_schur_fact_type": "upper", "ksp_gmres_restart": 300}
            | _split(0, MULTIGRID | GAUSS_SEIDEL)
            | _split(1, {"pc_type": "bjacobi", "sub_pc_type": "ilu"})
        )
    if not all(_elliptic(system, field) for field in fields):
        return None
    if system.nested:
        for field in fields:
            options |= _split(field, MULTIGRID)
        return options | GMRES | {"pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative"}
    space = system.unknowns.spaces[0]
    solid = system.matrix.getBlockSize() == space.mesh.geometry.dim == 3 and system.symmetric
    if solid and PETSc.Sys.hasExternalPackage("mumps"):
        if not gamg and space.element.interpolation_ident:
            return RIGID_BODIES | options | krylov(system)
        if space.ufl_element().degree == 1:
            options |= PLAIN_AGGREGATES
    return MULTIGRID | options | krylov(system)


def krylov(system: System) -> Options:
    """Conjugate gradients if the matrix may be positive definite, and GMRES if not."""
    if system.symmetric and not system.nested and _elliptic(system, 0):
        return {"ksp_type": "cg", "ksp_norm_type": "natural"}
    return GMRES


def _split(field: int, options: Options) -> Options:
    return {f"fieldsplit_{field}_{k}": v for k, v in ({"ksp_type": "preonly"} | options).items()}


def _elliptic(system: System, field: int) -> bool:
    positive = not anywhere(system.comm, system.diagonal(field) <= 0)
    return positive and system.unknowns.fields[field].nodal


def elliptic_fields(system: System) -> list[int]:
    """The fields that multigrid can serve."""
    pressure = pressure_of(system)
    return [i for i in range(len(system.blocks)) if i != pressure and _elliptic(system, i)]


def pressure_of(system: System) -> int | None:
    """Which of two fields is the pressure, if the matrix is that of a Stokes-like problem."""
    fields = system.unknowns.fields
    if len(fields) != 2 or system.blocks[0][1] is None:
        return None
    pressure = int(fields[1].space.value_shape == ())
    velocity, sign = 1 - pressure, system.mirror(0, 1)
    stokes = (
        sign != 0
        and fields[pressure].space.value_shape == ()
        and len(fields[velocity].space.value_shape) == 1
        and _elliptic(system, velocity)
        and system.mirror(velocity, velocity) == 1
        and not anywhere(system.comm, sign * system.diagonal(pressure) > 0)
    )
    return pressure if stokes else None


def schur_complement(system: System, pressure: int) -> PETSc.Mat:
    """The pressure block, plus the diagonal of B diag(A)^-1 B^T in the role of a mass matrix."""
    coupling = system.blocks[pressure][1 - pressure]
    offsets, columns, values = coupling.getValuesCSR()
    csr = (offsets, columns, values**2)
    squares = PETSc.Mat().createAIJ(coupling.getSizes(), csr=csr, comm=system.comm)
    inverse, mass = squares.createVecs()
    inverse.array[:] = -system.mirror(0, 1) / system.diagonal(1 - pressure)
    squares.mult(inverse, mass)
    result = system.blocks[pressure][pressure].copy()
    result.setDiagonal(mass, PETSc.InsertMode.ADD_VALUES)
    for used in (squares, inverse, mass):
        used.destroy()
    return result


def attach_rigid_modes(system: System, index: int) -> None:
    """Tell multigrid of a field's constants and, if it is a displacement, of its rotations."""
    field, matrix, comm = system.unknowns.fields[index], system.blocks[index][index], system.comm
    if not field.nodal or not matrix.getSize()[0]:
        return
    scale = system.scale_of(index)
    modes = np.moveaxis(rigid_modes(field)[0][system.nodes[index]], 2, 0)
    if matrix.getBlockSize() < scale.shape[1]:  # the components do not couple
        modes = modes[: scale.shape[1]].sum(axis=0, keepdims=True)
    vectors: list[PETSc.Vec] = []
    for mode in modes:
        vector = matrix.createVecRight()
        vector.array[:] = (mode / scale).ravel()
        for earlier in vectors:
            vector.axpy(-vector.dot(earlier), earlier)
        vector.normalize()
        vectors.append(vector)
    space = PETSc.NullSpace().create(vectors=vectors, comm=comm)
    matrix.setNearNullSpace(space)
    for used in (space, *vectors):
        used.destroy()

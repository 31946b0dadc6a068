"""What a solver takes for granted, and how it fails."""

import gc
import signal

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from pde_models import (
    COMM,
    Drift,
    Heat,
    arguments,
    assert_close,
    assert_nodal,
    constant,
    counted,
    cut_box,
    fixed,
    holed,
    lagrange,
    side,
)

import cutshape
from cutshape import physics
from cutshape.errors import SolveError
from cutshape.solve import nonlinear

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::RuntimeWarning")]


@pytest.mark.parametrize("penalty", [1e13, 1e20])
@pytest.mark.parametrize(
    ("wind", "options"), [(1.0, None), (1e-5, None), (0.0, {"ksp_type": "cg"})]
)
def test_a_large_penalty_hides_nothing(penalty, wind, options):
    solid = cut_box(2, 40, lambda x: x[1] - 0.56).inside
    msh = solid.cut.mesh
    (u, v), wind, penalty = arguments(lagrange(msh)), constant(msh, wind), constant(msh, penalty)
    ds = ufl.ds(1, domain=msh, subdomain_data=mesh.meshtags(msh, 1, side(msh, 0, 0), 1))
    a = physics.heat_conduction(u, v, solid) + wind * u.dx(0) * v * solid.dx + penalty * u * v * ds
    L = (v.dx(0) + wind * v) * solid.dx + penalty * v * ds
    solution = cutshape.LinearProblem(a, L, petsc_options=options).solve()
    assert_nodal(solution, lambda x: 1 + x[0], solid, 1e-8)


def test_cholesky_is_refused_a_skew_part():
    drift = Drift(cut_box(2, 8, holed(2)), petsc_options={"pc_type": "cholesky"})
    drift.wind.value *= 1e-6
    with pytest.raises(SolveError, match="not symmetric"):
        drift.problem.solve()


def test_a_preconditioner_alone_is_no_solver():
    heat = Heat(cut_box(2, 8, holed(2)), petsc_options={"ksp_type": "preonly", "pc_type": "jacobi"})
    with pytest.raises(SolveError, match="needs a Krylov method"):
        heat.problem.solve()


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("superlu_dist"), reason="needs SuperLU_DIST")
def test_an_adjoint_by_superlu_is_that_by_mumps():
    cut, found = cut_box(2, 8, holed(2)), []
    for package in ("superlu_dist", "mumps"):
        drift = Drift(cut, petsc_options={"pc_factor_mat_solver_type": package})
        drift.wind.value *= 1e-5  # too little for a check of the residual to notice
        found.append(drift.square.gradient(cut.phi).array)
    assert_close(*found, 1e-10)


def test_taylor_hood_by_multigrid():
    fluid = cut_box(2, 24, lambda x: x[1] - 0.55).inside
    msh = fluid.cut.mesh
    V = lagrange(msh, 2, vector=True)
    W = ufl.MixedFunctionSpace(V, lagrange(msh))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    flow = cutshape.LinearProblem(
        physics.stokes(u, p, v, q, fluid, constant(msh, 0.7)),
        1.4 * v[0] * fluid.dx,
        bcs=[fixed(V, side(msh, 1, 0))],
        petsc_options={"ksp_type": "gmres"},
    )
    with counted() as events:
        assert_nodal(flow.solve()[0], lambda x: [x[1] * (0.55 - x[1]), 0 * x[0]], fluid, 1e-6)
    assert events["Krylov iterations"] > 0


def test_the_order_of_the_options():
    database, cut = PETSc.Options("order_"), cut_box(2, 8, holed(2))
    database["ksp_type"], database["pc_type"] = "cg", "jacobi"
    try:
        for options in ({"ksp_type": "preonly", "pc_type": "lu"}, None):
            with counted() as events:
                Heat(cut, petsc_options=options, petsc_options_prefix="order_").problem.solve()
            assert (events["Krylov iterations"] == 0) == bool(options)
    finally:
        del database["ksp_type"], database["pc_type"]


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="needs MUMPS")
def test_a_lack_of_memory_is_named():
    heat = Heat(cut_box(2, 150, holed(2)), petsc_options={"mat_mumps_icntl_23": 1})
    with pytest.raises(SolveError, match="out of memory") as caught:
        heat.problem.solve()
    assert "floats" not in str(caught.value)


def test_ctrl_c_in_newtons_method_is_ctrl_c(monkeypatch):
    heat = Heat(cut_box(2, 8, holed(2)))
    T, v, solid = fem.Function(heat.V), heat.v, heat.phase
    F = physics.heat_conduction(T, v, solid) + (T**3 - 5) * v * solid.dx
    problem = cutshape.NonlinearProblem(F, T, bcs=heat.bcs)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(nonlinear._Newton, "apply", lambda *_: signal.raise_signal(signal.SIGINT))
            problem.solve()
    finally:
        signal.signal(signal.SIGINT, usual)
    assert not T.x.array.any()
    assert cutshape.assemble_scalar(problem.solve() * solid.dx) > 0


def spare_communicators():
    gc.collect()
    taken = []
    try:
        while len(taken) < 4096:
            taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in taken:
        comm.Free()
    return len(taken)


def test_dropped_problems_are_freed():
    def solve(count):
        for _ in range(count):
            heat = Heat(cut_box(2, 4, holed(2)))
            assert np.isfinite(heat.compliance.value())
        for _ in range(12):  # new meshes free the old ones
            cut_box(2, 2, holed(2))
        Heat(cut_box(2, 4, holed(2))).problem.solve()
        return spare_communicators()

    before = solve(1)
    assert COMM.allreduce(before - solve(24), op=MPI.MAX) < 40

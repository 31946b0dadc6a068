"""The layout stage: when it runs, what it solves, and what it hands over."""

import csv
from itertools import groupby

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from bars import bar
from cases import bend
from problems import blob, nodal, objectives, roundest, steps

import cutshape
from cutshape import Constraint, Functional, Optimiser, shapes
from cutshape.optimise import asymptotes, handover

comm = MPI.COMM_WORLD


def stages(history):
    return [stage for stage, _ in groupby(record.stage for record in history)]


@pytest.mark.mpi3
@pytest.mark.parametrize("equal", [False, True])
def test_moving_asymptotes_find_the_optimum_of_springs_in_series(equal):
    """The least sum of c / x, for a given sum over each half, has x proportional to sqrt(c)."""
    c, first = np.linspace(1, 4, 12), np.arange(12) < 6
    rows, bounds = np.array([first, ~first, np.ones(12)], float), np.array([2.0, 3.0, 11.0])
    own = slice(None) if comm.rank == 0 else slice(0)  # the other ranks own nothing
    x, last, reach = np.full(12, 0.9), np.zeros(12), np.full(12, asymptotes.FIRST_REACH)
    for _ in range(60):
        parts = np.vstack([-c / x**2, rows])[:, own], reach[own], (0.01 - x)[own], (1 - x)[own]
        subproblem = asymptotes.Subproblem(comm, *parts, np.full(12, 1 / 12)[own])
        change, multipliers = subproblem.solve(rows @ x - bounds, np.array([equal, False, False]))
        change = comm.bcast(change)
        x, last, reach = x + change, change, asymptotes.adapted(reach, last, change)
    roots = rows[:2] @ np.sqrt(c)
    np.testing.assert_allclose(x, np.sqrt(c) * ((bounds[:2] / roots) @ rows[:2]), rtol=2e-3)
    np.testing.assert_allclose(multipliers, [*(roots / bounds[:2]) ** 2, 0], rtol=1e-2, atol=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("dim", "cells", "excess"), [(2, 20, 0.01), pytest.param(3, 10, 0.05, marks=pytest.mark.long)]
)
def test_a_solid_block_becomes_a_straight_bar(dim, cells, excess):
    p = bar(dim, cells)
    result = Optimiser(**p.posed).run()
    assert stages(result.history) == ["layout", "sharp"]
    assert result.converged and result.check.agrees
    assert result.constraints[0] == pytest.approx(2 / p.best, rel=1e-3)
    assert p.best * (1 - 1e-3) < result.check.objective < p.best * (1 + excess)


def test_the_least_volume_under_a_bound_is_the_same_bar():
    p = bar()
    bound = Constraint(p.compliance, upper=p.best)
    result = Optimiser(**p.posed | {"objective": p.fraction, "constraints": [bound]}).run()
    assert result.converged and result.objective == pytest.approx(0.4, rel=0.01)
    sharp = [record.constraints[0] for record in result.history if record.stage == "sharp"]
    met = np.array(sharp) <= p.best
    assert met[met.argmax() :].all()


def test_a_residual_is_relaxed_as_its_linear_problem_is():
    runs = [steps(Optimiser(**bar(nonlinear=flag).posed), 4) for flag in (False, True)]
    assert stages(runs[1]) == ["layout"]
    np.testing.assert_allclose(*([r.objective for r in run] for run in runs), rtol=1e-6)


@pytest.mark.mpi3
def test_the_iterates_are_those_of_one_rank():
    alone, together = bar(comm=MPI.COMM_SELF), bar()
    runs = [steps(Optimiser(**p.posed), 5) for p in (alone, together)]
    np.testing.assert_allclose(*([r.objective for r in run] for run in runs), rtol=1e-7)
    np.testing.assert_allclose(nodal(alone.phi), nodal(together.phi), atol=1e-7)


@pytest.mark.parametrize(
    ("start", "layout", "first"),
    [
        (shapes.box([0, 0], [2, 1]), None, "layout"),
        (shapes.box([0, 0], [2, 1]), False, "sharp"),
        (shapes.complement(shapes.ball([1, 0.8], 0.12)), None, "sharp"),
        (shapes.complement(shapes.ball([1, 0.8], 0.12)), True, "layout"),
    ],
)
def test_a_start_of_the_users_own_is_kept(start, layout, first):
    p = bar()
    p.phi.interpolate(start)
    before, (record,) = p.fraction.value(), steps(Optimiser(**p.posed, layout=layout), 0)
    assert record.stage == first
    if first == "sharp" and layout is None:
        assert record.constraints[0] == pytest.approx(before, rel=2e-3)


@pytest.mark.mpi
def test_kept_void_is_no_start_and_kept_regions_hold_in_both_stages():
    p, hole = bar(), shapes.box([0.9, 0.45], [1.1, 0.55])
    p.phi.interpolate(shapes.complement(hole))
    x, history = p.phi.function_space.tabulate_dof_coordinates().T, []
    for record in Optimiser(**p.posed, keep_void=hole, check=False):
        history.append(record)
        assert (p.phi.x.array[hole.contains(x)] > 0).all()
        assert (p.phi.x.array[p.posed["keep_solid"](x)] < 0).all()
    assert stages(history) == ["layout", "sharp"]


def test_a_problem_with_a_wall_on_the_interface_has_no_layout():
    with pytest.raises(cutshape.InputError, match="term on the interface"):
        Optimiser(**bend(20), layout=True).run()
    assert stages(steps(Optimiser(**bend(20)), 1)) == ["sharp"]


@pytest.mark.mpi
def test_a_solid_block_with_no_problem_recedes_to_a_disc():
    result = roundest(blob(start=None)).run()
    assert result.converged
    assert result.objective == pytest.approx(2 * np.sqrt(0.2 * np.pi), rel=3e-3)


def test_a_perimeter_and_a_second_constraint_go_through_the_layout():
    p = bar()
    height = Functional(ufl.SpatialCoordinate(p.mesh)[1] * p.solid.dx) / (2 * p.fraction)
    constraints = [*p.posed["constraints"], Constraint(height, equals=0.5)]
    objective = p.compliance + 0.05 * Functional(1 * p.cut.dGamma)
    result = Optimiser(**p.posed | {"objective": objective, "constraints": constraints}).run()
    assert result.converged and stages(result.history) == ["layout", "sharp"]
    assert result.objective == pytest.approx(p.best + 0.05 * 4, rel=0.01)


def test_a_run_that_ends_in_the_layout_reports_the_shape_in_phi(folder, capsys):
    p = bar()
    result = Optimiser(**p.posed, max_iterations=6, output=folder).run()
    assert not result.converged and "layout stage" in result.reason
    fresh = bar()
    fresh.phi.x.array[:] = cutshape.load_design(folder, fresh.mesh).x.array
    assert result.objective == pytest.approx(fresh.compliance.value(), rel=1e-9)
    assert capsys.readouterr().out.count("(layout)") == 7


@pytest.mark.mpi3
def test_a_run_resumes_in_either_stage_on_other_ranks(folder):
    def on_one_rank(work):
        return comm.bcast(work() if comm.rank == 0 else None)

    def run(comm, limit, **options):
        posed = bar(comm=comm).posed
        return Optimiser(**posed, max_iterations=limit, check=False, **options).run()

    whole = on_one_rank(lambda: run(MPI.COMM_SELF, 500))
    sharp = sum(record.stage == "layout" for record in whole.history)
    saved = {"output": folder, "resume": True}
    on_one_rank(lambda: run(MPI.COMM_SELF, 4, **saved))
    run(comm, sharp - 1, **saved)
    on_one_rank(lambda: run(MPI.COMM_SELF, sharp + 1, **saved))
    result = run(comm, sharp + 3, **saved)
    np.testing.assert_allclose(objectives(result), objectives(whole)[: sharp + 4], rtol=1e-6)
    rows = csv.DictReader((folder / "history.csv").read_text().splitlines())
    assert [row["stage"] for row in rows] == ["layout"] * sharp + ["sharp"] * 4


@pytest.mark.mpi
def test_the_handover_fills_pinholes_and_leaves_a_true_hole():
    """The least gap would blow a pinhole up, through the members around it."""
    pricks = np.array([[3, 4], [4, 15], [5, 15], [15, 3], [16, 4]]) / 20

    def start(x):
        pricked = np.isclose(x[:2].T[:, None], pricks).all(axis=2).any(axis=1)
        return np.where(pricked, 1e-4, 0.21 - np.hypot(x[0] - 0.6, x[1] - 0.6))

    p = blob(start=start)
    stages = roundest(p, 0.8)._first.stages
    handover._mend(stages.model, stages.sizes, stages.mover)
    x = p.phi.function_space.tabulate_dof_coordinates()
    assert (p.phi.x.array[np.hypot(x[:, 0] - 0.6, x[:, 1] - 0.6) > 0.22] < 0).all()
    assert p.area.value() == pytest.approx(1 - np.pi * 0.21**2, rel=5e-3)

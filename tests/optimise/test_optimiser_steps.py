"""What holds at every step: awkward starts, rejected trials, units, kept regions and ranks."""

import numpy as np
import pytest
from dolfinx import mesh
from problems import (
    METHODS,
    beam,
    blob,
    cantilever,
    nodal,
    objectives,
    rectangle,
    roundest,
    steps,
    stiffest,
    torsion,
)

import cutshape
from cutshape import Constraint, NullSpace, Optimiser
from cutshape.levelset import NodalUpdate

BOTH = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def spoiling(damage, trials):
    """A method whose numbered trials are damaged."""
    count = iter(range(1000))

    def motion(phi, speed, time):
        NodalUpdate()(phi, speed, time)
        if next(count) in trials:
            phi.x.array[:] = damage(phi.function_space.tabulate_dof_coordinates().T, phi.x.array)

    return NullSpace(motion=motion)


def sever(x, values):
    return np.maximum(values, 0.25 - abs(x[0] - 1.5))


def fresh_compliance(p):
    return beam(p.phi.copy()).compliance.value()


@pytest.mark.mpi3
@BOTH
def test_first_iterations_are_those_of_one_rank(method):
    alone, together = cantilever(alone=True), cantilever()
    results = [stiffest(p, method=method, max_iterations=3).run() for p in (alone, together)]
    np.testing.assert_allclose(*map(objectives, results), rtol=1e-7)
    np.testing.assert_allclose(nodal(alone.phi), nodal(together.phi), atol=1e-7)


@pytest.mark.mpi
def test_a_trial_that_cuts_off_the_load_is_rejected_and_undone():
    p, q = cantilever(), cantilever()
    result = stiffest(p, method=spoiling(sever, {0}), max_iterations=1).run()
    assert (result.iterations, result.evaluations) == (1, 3)
    assert result.history[1].step == steps(stiffest(cantilever()), 1)[1].step / 2
    assert result.objective == pytest.approx(fresh_compliance(p), rel=1e-9)
    stiffest(q, method=NullSpace(step=result.history[1].step), max_iterations=1).run()
    np.testing.assert_allclose(nodal(p.phi), nodal(q.phi), atol=1e-9)


def test_a_load_that_every_trial_cuts_off_stays_on_its_supports():
    p = cantilever()
    result = stiffest(p, method=spoiling(sever, range(2, 1000)), max_iterations=5).run()
    assert not result.converged and "cuts a load off" in result.reason
    assert result.objective == pytest.approx(fresh_compliance(p), rel=1e-9)
    assert max(objectives(result)) < 2 * objectives(result)[0]


@pytest.mark.mpi
def test_a_trial_that_fails_to_solve_is_rejected():
    p = blob()
    method = spoiling(lambda x, values: 1.0, {1})
    bound = Constraint(torsion(p), lower=1e-3)
    result = Optimiser(p.area, p.phi, constraints=[bound], method=method, max_iterations=3).run()
    assert result.iterations == 3
    assert [record.evaluations for record in result.history[:3]] == [1, 2, 4]
    assert (np.diff(objectives(result)) < 0).all()


def test_when_every_trial_is_rejected_the_result_is_the_last_good_design():
    p = cantilever()
    result = stiffest(p, method=spoiling(lambda x, values: -1.0, range(2, 1000))).run()
    assert (result.converged, result.iterations) == (False, 2)
    assert "breaks a constraint" in result.reason
    displacement = p.uh.x.array.copy()
    q = beam(p.phi.copy())
    assert result.objective == pytest.approx(q.compliance.value(), rel=1e-9)
    np.testing.assert_allclose(displacement, q.uh.x.array, atol=1e-9 * abs(displacement).max())


@BOTH
def test_an_interrupt_leaves_the_last_design_and_the_run_can_go_on(method):
    calls = []

    def motion(phi, speed, time):
        method.motion(phi, speed, time)
        calls.append(time)
        if len(calls) == 3:
            raise KeyboardInterrupt

    p = cantilever()
    optimiser = stiffest(p, method=type(method)(motion=motion), max_iterations=4)
    last = steps(optimiser, 2)[-1]
    with pytest.raises(KeyboardInterrupt):
        optimiser.run()
    assert last.objective == pytest.approx(fresh_compliance(p), rel=1e-9)
    unbroken = stiffest(cantilever(), method=method, max_iterations=4).run()
    np.testing.assert_allclose(objectives(optimiser.run()), objectives(unbroken), rtol=1e-7)


@pytest.mark.mpi
def test_a_solve_limited_to_one_iteration_is_named_and_leaves_the_design():
    p = cantilever(petsc_options={"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1})
    before = p.phi.x.array.copy()
    with pytest.raises(cutshape.CutShapeError, match=r"(?s)displacement.*DIVERGED_(MAX_)?IT"):
        stiffest(p).run()
    np.testing.assert_array_equal(p.phi.x.array, before)


@BOTH
def test_a_start_exactly_on_the_target_stays_finite(method):
    p = cantilever()
    p.target = steps(stiffest(cantilever(), method=method), 0)[0].constraints[0]
    records = []
    for record in stiffest(p, method=method, max_iterations=12):
        assert np.isfinite([record.objective, *record.constraints, *p.phi.x.array]).all()
        records.append(record)
    assert records[0].constraints[0] == pytest.approx(p.target, rel=1e-14)
    assert len(records) == 13 and records[-1].objective < records[0].objective


@BOTH
@pytest.mark.parametrize(("metre", "pascal", "limit"), [(1e3, 1e-6, 30), (2.0**10, 2.0**-20, 300)])
def test_units_change_neither_the_design_nor_the_effort(method, metre, pascal, limit):
    # A run on so coarse a mesh amplifies rounding. Powers of two add none, so they go to the end.
    limit = limit if isinstance(method, NullSpace) else 8
    si, other = cantilever(), cantilever(metre=metre, pascal=pascal)
    first, second = (stiffest(p, method=method, max_iterations=limit).run() for p in (si, other))
    assert first.converged == second.converged == (limit == 300)
    assert first.iterations == second.iterations
    # Compliance per unit thickness is a force, in newtons either way.
    assert second.objective == pytest.approx(first.objective, rel=1e-6)
    np.testing.assert_allclose(nodal(other.phi) / metre, nodal(si.phi), atol=1e-6)


@BOTH
def test_a_kept_pad_and_a_kept_hole_keep_their_signs(method):
    p = cantilever()
    hole = cutshape.shapes.box([0.2, 0.8], [0.4, 1.0])  # where the best design has its flange
    x = p.phi.function_space.tabulate_dof_coordinates().T
    in_hole = (abs(x[0] - 0.3) < 0.11) & (x[1] > 0.79)
    restless = type(method)(tolerance=1e-14)
    for record in stiffest(p, keep_void=hole, method=restless, max_iterations=50):
        assert (p.phi.x.array[p.pad(x)] < 0).all() and (p.phi.x.array[in_hole] > 0).all()
        last = record.iteration
    assert last == 50


@pytest.mark.mpi
def test_kept_cells_are_the_same_as_a_marker():
    def corner(x):
        return (x[0] > 0.74) & (x[1] > 0.44) & (x[0] < 0.91) & (x[1] < 0.56)

    p, q = blob(), blob()
    cells = mesh.locate_entities(p.phi.function_space.mesh, 2, corner)
    roundest(p, keep_solid=corner, max_iterations=2).run()
    roundest(q, keep_solid=cells, max_iterations=2).run()
    np.testing.assert_array_equal(nodal(p.phi), nodal(q.phi))


def test_a_load_changed_in_the_loop_counts_from_the_next_step():
    p = cantilever()
    optimiser = stiffest(p, max_iterations=3)
    steps(optimiser, 1)
    p.traction.value[:] *= 2
    result = optimiser.run()
    assert result.evaluations == 5
    assert result.objective == pytest.approx(4 * fresh_compliance(p), rel=1e-9)


def test_a_start_whose_load_is_adrift_is_pointed_out():
    p = cantilever()
    p.phi.x.array[:] = sever(p.phi.function_space.tabulate_dof_coordinates().T, p.phi.x.array)
    with pytest.warns(RuntimeWarning, match="100% of a load is not joined"):
        steps(stiffest(p), 0)


@pytest.mark.long
def test_least_area_under_a_compliance_bound_mirrors_least_compliance_at_an_area():
    # The two runs share an optimum only if the mesh resolves the members.
    p, q = (cantilever(rectangle(40, 20, 2.0, 1.0)) for _ in range(2))
    stiff = stiffest(p).run()
    bound = Constraint(q.compliance, upper=stiff.objective)
    light = Optimiser(q.area, q.phi, constraints=[bound], keep_solid=q.pad).run()
    assert stiff.converged and light.converged
    assert light.constraints[0] <= stiff.objective
    assert light.objective == pytest.approx(p.target, rel=0.02)


def test_a_design_whose_load_is_adrift_has_not_converged():
    p = cantilever()
    p.phi.x.array[:] = sever(p.phi.function_space.tabulate_dof_coordinates().T, p.phi.x.array)
    with pytest.warns(RuntimeWarning, match="not joined"):
        result = stiffest(p, constraints=[], method=NullSpace(step=0.01, tolerance=1e9)).run()
    assert not result.converged and "joined to no support" in result.reason


def test_the_last_line_names_the_constraints_that_are_missed(capsys):
    """No curve of length 1 holds an area of 0.3."""
    p = blob()
    bounds = [
        Constraint(p.area, lower=0.3, name="area"),
        Constraint(p.perimeter, upper=1, name="rim"),
    ]
    assert not roundest(p, constraints=bounds, max_iterations=2).run().converged
    last = capsys.readouterr().out.splitlines()[-1]
    assert f"area at {p.area.value():.4g} against 0.3 and rim at " in last

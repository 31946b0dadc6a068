"""Values and gradients of runs, against closed forms and Taylor tests."""

import basix.ufl
import numpy as np
import pytest
import ufl
from boxes import assert_close, exactly, inner
from dolfinx import fem
from heated import Plate, order

import cutshape

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.mpi
@pytest.mark.parametrize("theta", [1.0, 0.5])
def test_a_mode_decays_as_the_scheme_says(theta):
    """Summed over the height of a strip, the scheme is that of a rod with linear elements."""
    cells, steps, height = 16, 6, 0.6
    plate = Plate(lambda x: x[1] - height, (cells, 4), theta, False, lambda x: np.cos(np.pi * x[0]))
    plate.power.value, dt = 0, float(plate.dt)
    run = plate.run(steps=steps)
    cosine = np.cos(np.pi / cells)
    rate = 6 * cells**2 * (1 - cosine) / (2 + cosine)
    factor = (1 - (1 - theta) * rate * dt) / (1 + theta * rate * dt)
    squares = height * (2 + cosine) / 6 * factor ** (2 * np.arange(1, steps + 1))
    final = cutshape.Functional(plate.misfit, [run])
    assert run.solve() is run.u is plate.T
    assert final.value() == pytest.approx(dt * squares[-1], rel=2e-3)
    assert run.sum(plate.misfit).value() == pytest.approx(dt * squares.sum(), rel=2e-3)
    by_height = -inner(run.sum(plate.misfit).gradient(plate.phi), np.ones(len(plate.T.x.array)))
    assert by_height == pytest.approx(dt * squares.sum() / height, rel=5e-3)


@pytest.mark.mpi
def test_an_insulated_plate_keeps_the_heat_that_enters_even_where_it_has_grown():
    plate = Plate(lambda x: x[1] - 0.3, held=False, initial=lambda x: 2 + x[1])
    run = plate.run(lambda k: setattr(plate.power, "value", k))
    final, summed = cutshape.Functional(plate.heat, [run]), run.sum(plate.heat)
    added, ones = 0.05 * np.array([0, 1, 3, 6]), np.ones(len(plate.T.x.array))
    for height in (0.3, 0.9):
        plate.phi.interpolate(lambda x, height=height: x[1] - height)
        heats, rates = (2 + height / 2 + added) * height, 2 + height + added
        assert (final.value(), summed.value()) == (exactly(heats[-1]), exactly(heats.sum()))
        assert -inner(final.gradient(plate.phi), ones) == pytest.approx(rates[-1], rel=1e-10)
        assert -inner(summed.gradient(plate.phi), ones) == pytest.approx(rates.sum(), rel=1e-10)


@pytest.mark.mpi
def test_linear_steps_match_a_loop_and_pass_taylor_tests():
    plate = Plate()
    expected, run = plate.loop(plate.everything), plate.run(plate.everything)
    summed, final = run.sum(plate.misfit), cutshape.Functional(plate.heat, [run])
    assert (summed.value(), final.value()) == exactly(expected)
    assert (plate.old.x.array == plate.T.x.array).all() and plate.edge.value == 1
    copied = cutshape.Functional(plate.misfit, [run])  # it reads the final copy in previous
    for functional in (summed, final, summed * final + copied):
        assert order(functional, plate.phi) > 1.9
    assert order(summed, plate.conductivity) > 1.9


@pytest.mark.mpi
def test_nonlinear_steps_pass_a_taylor_test():
    plate = Plate()
    T, v, dx = plate.T, plate.v, plate.solid.dx(degree=3)
    F = ((T - plate.old) / plate.dt + T * T - plate.power) * v * dx
    F += (1 + plate.old * T) * ufl.dot(ufl.grad(T), ufl.grad(v)) * dx
    step = cutshape.NonlinearProblem(F, T, bcs=plate.bcs)
    run = plate.run(plate.everything, step=step)
    assert order(run.sum(plate.misfit), plate.phi) > 1.9

    plate.old.x.array[:] = y = 2.0  # a uniform state follows y' = 1 - y^2
    plate.dt.value, plate.power.value = 0.1, 1.0
    run = plate.run(step=cutshape.NonlinearProblem(F, T), steps=5)
    for _ in range(5):
        y = (np.sqrt(1 + 0.4 * (y + 0.1)) - 1) / 0.2
    area = cutshape.assemble_scalar(1 * plate.solid.dx)
    assert cutshape.Functional(plate.heat, [run]).value() == pytest.approx(y * area, rel=1e-9)


def wave(plate, u, v, old_u, old_v, p, q):
    """The midpoint rule, which conserves the energy."""
    dx, dt = plate.solid.dx, plate.dt
    first = (u - old_u - dt * (v + old_v) / 2) * p * dx
    second = ((v - old_v) * q + dt / 2 * ufl.dot(ufl.grad(u + old_u), ufl.grad(q))) * dx
    return first, second


@pytest.mark.parametrize(
    "layout", ["blocks", "mixed", pytest.param("fields", marks=pytest.mark.long)]
)
def test_a_wave_keeps_its_energy(layout):
    plate = Plate()
    V, dx = plate.V, plate.solid.dx
    if layout == "blocks":
        W = ufl.MixedFunctionSpace(V, V.clone())
        state, previous = ([fem.Function(S) for S in W.ufl_sub_spaces()] for _ in range(2))
        now, before, first = state, previous, previous[0]
    else:
        W = fem.functionspace(plate.mesh, basix.ufl.mixed_element([V.ufl_element()] * 2))
        state, previous = fem.Function(W), fem.Function(W)
        now, before, first = ufl.split(state), ufl.split(previous), previous.sub(0)
    if layout == "fields":
        before = previous = [fem.Function(V), fem.Function(W.sub(1).collapse()[0])]
        first = previous[0]
    first.interpolate(lambda x: x[0] + 2 * x[1])
    F = sum(wave(plate, *ufl.TrialFunctions(W), *before, *ufl.TestFunctions(W)))
    step = cutshape.LinearProblem(ufl.lhs(F), ufl.rhs(F), u=state)
    run = cutshape.TransientProblem(step, previous=previous, steps=5)
    kinetic = now[1] ** 2 * dx
    energy = cutshape.Functional(kinetic + ufl.grad(now[0]) ** 2 * dx, [run])
    assert energy.value() == pytest.approx(5 * cutshape.assemble_scalar(1 * dx), rel=1e-9)
    if layout != "mixed":
        assert order(run.sum(kinetic), plate.phi) > 1.9


def test_two_steps_back():
    """BDF2 is exact for a temperature that rises with the square of the time."""
    plate = Plate(held=False, initial=lambda x: 0 * x[0])
    older, dt, dx = fem.Function(plate.V), 0.05, plate.solid.dx
    older.x.array[:] = dt**2
    plate.dt.value, plate.theta.value = 2 * dt / 3, 1
    L = ((4 * plate.old - older) / 3 / plate.dt + plate.power * plate.shape) * plate.v * dx
    run = cutshape.TransientProblem(
        cutshape.LinearProblem(plate.a, L, u=plate.T),
        previous=[[plate.old], [older]],
        steps=4,
        before_step=lambda k: setattr(plate.power, "value", 2 * (k + 1) * dt),
    )
    area = cutshape.assemble_scalar(1 * dx)
    assert cutshape.Functional(plate.heat, [run]).value() == exactly((4 * dt) ** 2 * area)
    plate.shape.interpolate(lambda x: 1 + np.sin(3 * x[0]))
    assert order(run.sum(plate.misfit), plate.phi) > 1.9


@pytest.mark.mpi
def test_steady_problems_before_and_after():
    plate = Plate()
    a, v, dx = plate.conduction(plate.u, 1), plate.v, plate.solid.dx
    after = fem.Function(plate.V)
    first = cutshape.LinearProblem(a, plate.power * v * dx, u=plate.shape, bcs=plate.bcs)
    last = cutshape.LinearProblem(a, plate.power * plate.T * v * dx, u=after, bcs=plate.bcs)
    run = plate.run(lambda k: setattr(plate.power, "value", 2.0 + k))
    chained, summed = (
        cutshape.Functional(after * dx, [first, run, last]),
        run.sum(plate.misfit, [first]),
    )
    value = chained.value()
    assert order(chained + summed, plate.phi) > 1.9
    assert chained.value() == value
    with pytest.warns(UserWarning, match="reads 'shape'.*does not list"):
        run.sum(plate.misfit).gradient(plate.phi)
    with pytest.raises(cutshape.InputError, match="solving order"):
        cutshape.Functional(after * dx, [run, first, last])


def test_two_load_cases_share_a_step_and_a_clock():
    plate = Plate()

    def rising(k):
        plate.edge.value += 0.1

    cases = (plate.everything, rising)
    expected = [plate.loop(case)[0] for case in cases]
    one, other = (plate.run(case).sum(plate.misfit) for case in cases)
    both = one + 2 * other
    assert both.value() == exactly(expected[0] + 2 * expected[1])
    assert order(both, plate.phi) > 1.9
    parts = one.gradient(plate.phi).array + 2 * other.gradient(plate.phi).array
    assert_close(both.gradient(plate.phi).array, parts)


def test_one_run_drives_another():
    """Each starts from the values that the user gave, whatever the other leaves in them."""
    plate, alone = Plate(), Plate()
    alone.loop(alone.everything)
    alone.shape.x.array[:] = alone.T.x.array
    first, state, old = plate.run(plate.everything), plate.old.copy(), plate.old.copy()
    named = {plate.old: old, plate.shape: plate.T, plate.T: state}
    step = cutshape.LinearProblem(plate.a, ufl.replace(plate.L, named), u=state, bcs=plate.bcs)
    second = cutshape.TransientProblem(step, previous=old, steps=4)
    J = second.sum(ufl.replace(plate.misfit, named), [first])
    assert J.value() == exactly(alone.loop()[0]) and order(J, plate.phi) > 1.9


def test_a_state_may_decay_to_nothing():
    plate = Plate(theta=1.0)
    plate.dt.value, plate.power.value = 1e9, 0
    final = cutshape.Functional(plate.heat, [plate.run(steps=40)])
    assert final.value() == 0 and not final.gradient(plate.phi).array.any()

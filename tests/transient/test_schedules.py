"""What `before_step` may do, and when a run is repeated."""

import itertools
from functools import partial
from types import SimpleNamespace

import pytest
from boxes import assert_close, exactly
from dolfinx import fem
from heated import Plate, order

import cutshape
from cutshape.timing import counts

pytestmark = pytest.mark.filterwarnings("error")


def pulse(plate, k, height=3.0):
    plate.power.value = height * (k < 2)


def test_a_run_calls_each_step_once_and_is_not_repeated():
    plate, seen, heats = Plate(), [], [0.0] * 4

    def before_step(k):
        seen.append(k)
        heats[k] = cutshape.assemble_scalar(plate.heat)
        plate.everything(k)

    run = plate.run(before_step)
    run.solve()
    assert seen == [0, 1, 2, 3]
    J, noted = run.sum(plate.misfit), list(heats)
    value, gradient, solves = J.value(), J.gradient(plate.phi).array, counts["linear solves"]
    plate.old.x.array[:] = plate.T.x.array[:] = 7
    assert J.value() == value and (J.gradient(plate.phi).array == gradient).all()
    assert counts["linear solves"] == solves and heats == noted


def clocks(plate):
    """Pulses that do not follow from k."""
    time, owner, constant = 0, SimpleNamespace(time=0), fem.Constant(plate.mesh, 0.0)
    counter, values = itertools.count(), [0.0, 0.0, 3.0, 3.0]

    def by_variable(k):
        nonlocal time
        pulse(plate, time)
        time += 1

    def by_attribute(k):
        pulse(plate, owner.time)
        owner.time += 1

    def by_constant(k):
        pulse(plate, float(constant))
        constant.value += 1

    def by_default(k):
        if k == 2:
            plate.power.value = 0

    streams = lambda k: pulse(plate, next(counter)), lambda k: plate.power.value.fill(values.pop())
    return by_variable, by_attribute, by_constant, by_default, *streams


@pytest.mark.parametrize("kind", range(6))
def test_a_schedule_with_a_clock_of_its_own_is_replayed(kind):
    plate = Plate()
    plate.power.value = 3
    expected = plate.loop(partial(pulse, plate))[0]
    J = plate.run(clocks(plate)[kind]).sum(plate.misfit)
    assert J.value() == exactly(expected) and order(J, plate.phi) > 1.9
    assert J.value() == exactly(expected)


@pytest.mark.mpi
def test_changes_between_runs_are_followed():
    plate, case = Plate(), {"height": 3.0}

    def before_step(k):
        pulse(plate, k, case["height"])
        plate.shape.x.array[:] *= 1.5

    def raised():
        case["height"] = 5.0

    def reshaped():
        plate.shape.interpolate(lambda x: 1.5**4 + 2 * (x[0] > 0.9))

    changes, expected = (lambda: None, raised, reshaped, lambda: plate.edge.value.fill(2)), []
    for change in changes:
        change()
        expected.append(plate.loop(before_step)[0])
    case["height"], plate.shape.x.array[:], plate.edge.value = 3.0, 1, 0
    J = plate.run(before_step).sum(plate.misfit)
    for change, value in zip(changes, expected, strict=True):
        change()
        assert J.value() == exactly(value)


def test_a_new_run_goes_on_from_what_the_last_one_left():
    plate = Plate()

    def rising(k):
        plate.edge.value += 0.1

    expected = [plate.loop(rising, steps)[1] for steps in (2, 4)]
    first = cutshape.Functional(plate.heat, [plate.run(rising, 2)])
    first.value()
    second = cutshape.Functional(plate.heat, [plate.run(rising, 2)])
    assert [second.value(), first.value()] == exactly(expected[::-1])


def test_a_change_that_a_private_clock_would_hide_is_pointed_out():
    plate, case = Plate(), SimpleNamespace(time=0, height=3.0)

    def before_step(k):
        pulse(plate, case.time, case.height)
        case.time += 1

    J = plate.run(before_step).sum(plate.misfit)
    assert J.value() == J.value()
    case.height = 5.0
    with pytest.warns(UserWarning, match=r"state of its own \(case.time\)"):
        J.value()


def test_a_control_that_reads_the_state_is_pointed_out():
    plate = Plate()

    def control(k):
        plate.power.value = 2 - cutshape.assemble_scalar(plate.heat) if k else 1

    expected = plate.loop(control)[0]
    J = plate.run(control).sum(plate.misfit)
    assert (J.value(), J.value()) == exactly((expected, expected))
    with pytest.warns(UserWarning, match="depends on a state"):
        J.gradient(plate.phi)


@pytest.mark.mpi
@pytest.mark.parametrize("failure", [KeyboardInterrupt, ZeroDivisionError, cutshape.SolveError])
def test_a_failed_run_leaves_no_trace(failure):
    plate, case = Plate(), {"fails": True}

    def before_step(k):
        plate.everything(k)
        if k == 2 and case["fails"]:
            if failure is not cutshape.SolveError:
                raise failure
            plate.power.value = float("nan")

    expected, start = plate.loop(plate.everything)[0], plate.old.x.array.copy()
    J = plate.run(before_step).sum(plate.misfit)
    with pytest.raises(failure, match="At step 2" if failure is cutshape.SolveError else None):
        J.value()
    assert_close(plate.old.x.array, start)
    assert plate.edge.value == 0
    case["fails"] = False
    assert J.value() == exactly(expected)


@pytest.mark.mpi
def test_a_failure_on_one_rank_is_raised_on_all():
    plate = Plate()
    run = plate.run(lambda k: 1 / plate.mesh.comm.rank)
    with pytest.raises((ZeroDivisionError, cutshape.InputError), match="division"):
        run.solve()


def test_the_step_alone_is_still_pointed_out():
    plate = Plate()
    plate.run().solve()
    with pytest.warns(UserWarning, match="'old'.* is a copy .*TransientProblem"):
        cutshape.Functional(plate.heat, [plate.step]).value()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (lambda p: {"step": p.a}, "step must be"),
        (lambda p: {"steps": 0}, "whole number"),
        (lambda p: {"steps": 2.0}, "whole number"),
        (lambda p: {"before_step": 3}, "function of k"),
        (lambda p: {"previous": []}, "whole dolfinx.fem.Function"),
        (lambda p: {"previous": p.T}, "not an unknown"),
        (lambda p: {"previous": p.old.copy()}, "do not read previous"),
        (lambda p: {"previous": [p.old, p.shape]}, r"2 functions.*1 field.*\[\[old\], \[older\]\]"),
        (lambda p: {"previous": fem.Function(fem.functionspace(p.mesh, ("DG", 0)))}, "element"),
        (lambda p: {"before_step": lambda k: p.old.x.array.fill(k)}, "changes 'old'"),
        (lambda p: {"before_step": lambda k: p.mesh.geometry.x.fill(k)}, "moves the mesh"),
    ],
)
def test_bad_arguments_are_refused(options, cause):
    plate = Plate()
    given = {"step": plate.step, "previous": plate.old, "steps": 2} | options(plate)
    with pytest.raises(cutshape.InputError, match=cause):
        cutshape.TransientProblem(**given).solve()


def test_derivatives_that_are_not_offered_are_refused():
    plate = Plate()
    run = plate.run(plate.everything)
    J, final = run.sum(plate.misfit), cutshape.Functional(plate.heat, [run])
    for ask, cause in [
        (lambda: J.hessian(plate.phi), "No Hessian"),
        (lambda: (2 * final).hessian_action(plate.phi, plate.phi), "No Hessian"),
        (lambda: J.gradient(plate.old), "on construction"),
        (lambda: J.gradient(plate.shape), "sets 'shape'"),
        (lambda: cutshape.Functional(plate.heat, [plate.step, run]), "same function"),
    ]:
        with pytest.raises(cutshape.InputError, match=cause):
            ask()

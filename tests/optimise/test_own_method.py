"""A user's own method, and a result in a notebook."""

import io
import pickle
import re
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from matplotlib.image import imread

import cutshape
from cutshape import Constraint, Functional, InputError, Optimiser, Outcome, manufacturing, shapes
from cutshape.optimise.state import restored

pytestmark = pytest.mark.mpi
COMM = MPI.COMM_WORLD


def tutorial():
    page = (Path(__file__).parents[2] / "docs" / "own-method.md").read_text()
    exec(re.search(r"^```python\n(.*?)^```", page, re.M | re.S)[1], names := {"__name__": __name__})
    return names["Projected"]()


def strip(dim=2):
    """The solid x < 0.6, and a functional that is least, -0.045, for x < 0.3."""
    msh = (
        mesh.create_unit_square(COMM, 12, 12) if dim == 2 else mesh.create_unit_cube(COMM, 8, 3, 3)
    )
    phi = cutshape.level_set(msh, lambda x: x[0] - 0.6)
    solid, x = cutshape.Cut(phi).inside, ufl.SpatialCoordinate(msh)
    return phi, Functional((x[0] - 0.3) * solid.dx), Functional(1 * solid.dx)


class Scripted(cutshape.Method):
    def __init__(self, advance, start=cutshape.State):
        self.advance, self.start = advance, start


@dataclass
class Velocity(cutshape.State):
    count: int = 0
    shift: np.ndarray | None = None


def heavy_ball(iterate, state):
    speed = iterate.speed(iterate.gradient)
    shift = 0.1 * speed / iterate.cells(speed)
    state.shift = shift if state.shift is None else shift + 0.5 * state.shift
    state.count += np.int64(1)
    return Outcome(iterate.moved(state.shift), step=state.count)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_method_of_the_tutorial_meets_its_constraint(dim):
    phi, J, volume = strip(dim)
    limit = Constraint(volume, equals=0.4)
    result = Optimiser(J, phi, constraints=[limit], method=tutorial(), verbose=False).run()
    assert result.converged and volume.value() == pytest.approx(0.4, rel=5e-3)
    assert result.objective == pytest.approx(0.4**2 / 2 - 0.3 * 0.4, abs=1e-3)


def test_a_state_comes_back_from_a_checkpoint(folder):
    def run(steps, **options):
        phi, J, _ = strip()
        method = Scripted(heavy_ball, Velocity)
        return Optimiser(J, phi, method=method, max_iterations=steps, check=False, **options).run()

    whole = run(4)
    run(2, output=folder)
    resumed = run(4, output=folder, resume=True)
    assert [record.step for record in resumed.history] == [0, 1, 2, 3, 4]
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-6)


def test_an_earlier_trial_may_be_accepted_and_differentiated():
    def advance(iterate, state):
        ones = np.ones_like(iterate.phi)
        near, far = iterate.moved(-0.02 * ones), iterate.moved(-0.04 * ones)
        slopes.extend(each.dot(each.gradient, ones) for each in (near, iterate, far))
        return Outcome(near)

    (phi, J, volume), slopes = strip(), []
    Optimiser(J, phi, method=Scripted(advance), max_iterations=1, check=False).run()
    assert slopes == pytest.approx([-0.28, -0.3, -0.26])
    assert volume.value() == pytest.approx(0.58)


def test_a_design_that_misses_a_constraint_has_not_converged():
    phi, J, volume = strip()
    content = Scripted(lambda iterate, state: Outcome(None, reason="done", converged=True))
    result = Optimiser(J, phi, constraints=[Constraint(volume, upper=0.5)], method=content).run()
    assert not result.converged and "constraint is not met" in result.reason


def storing(name, value):
    def advance(iterate, state):
        setattr(state, name, value)
        return Outcome(iterate)

    return Scripted(advance, Velocity)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (Scripted(lambda iterate, state: None), "must return a cutshape.Outcome"),
        (Scripted(lambda iterate, state: Outcome(None)), "must give a reason"),
        (Scripted(lambda iterate, state: iterate.moved(np.ones(3))), "for each vertex"),
        (Scripted(lambda iterate, state: iterate.moved(iterate.phi * np.nan)), "finite"),
        (Scripted(heavy_ball, dict), "must return a cutshape.State"),
        (storing("shift", np.ones(2)), "Velocity.shift has the shape"),
        (storing("count", [np.ones(2)]), "cannot hold the ndarray"),
        (storing("other", 1), "Declare Velocity.other"),
    ],
)
def test_a_faulty_method_is_refused_and_the_design_stays(method, message):
    phi, J, volume = strip()
    with pytest.raises(InputError, match=message):
        Optimiser(J, phi, method=method).run()
    assert volume.value() == pytest.approx(0.6)


def test_a_least_size_is_refused():
    phi, J, _ = strip()
    with pytest.raises(InputError, match="Projected keeps no least size"):
        Optimiser(J, phi, method=tutorial(), rules=[manufacturing.MinGap(0.3)])


def test_a_result_shows_its_own_design_whatever_phi_holds_later():
    phi, J, volume = strip()
    limit = Constraint(volume, upper=0.9, name="<area>")
    result = Optimiser(J, phi, constraints=[limit], check=True).run()
    phi.interpolate(shapes.ball([0.5, 0.5], 0.45))
    later = phi.x.array.copy()
    html = result._repr_html_() if COMM.rank == 0 else None  # one rank alone must not hang
    assert np.array_equal(phi.x.array, later)
    html = COMM.bcast(html)
    assert "Converged" in html and "&lt;area&gt; ≤ 0.9" in html and "The check agrees" in html
    assert "Converged" in pickle.loads(pickle.dumps(result))._repr_html_()
    if COMM.size == 1:
        dark = imread(io.BytesIO(result._repr_png_()))[..., 0] < 0.3
        assert "data:image/png" in html
        assert dark.sum() / dark.any(axis=1).sum() ** 2 == pytest.approx(0.3, abs=0.02)


def test_a_run_with_an_output_folder_has_a_picture_on_any_rank(folder):
    phi, J, _ = strip()
    result = Optimiser(J, phi, max_iterations=1, output=folder).run()
    assert "data:image/png" in result._repr_html_()


def test_an_entry_of_an_older_checkpoint_keeps_its_value_under_its_new_name():
    assert restored(cutshape.AugmentedLagrangian().start(), {"calm": 7}).since_shrinking == 7

"""What the default method does about features and gradients at the scale of a cell."""

from functools import partial

import numpy as np
import pytest
from problems import blob, nodal, rectangle

import cutshape
from cutshape.optimise.connection import widen_breaks
from cutshape.optimise.model import Model
from cutshape.optimise.sensitivity import Sensitivity

pytestmark = pytest.mark.mpi


def model_of(p):
    return Model(p.perimeter, p.phi, [], None, None)


def dumbbell(parted):
    """Two blocks, and between them a bar that is a fifth of a cell thick."""

    def start(x):
        bar = abs(x[1] - 0.5) - 0.005
        gap = parted & np.isclose(x[0], 0.5)
        return np.minimum(0.32 - abs(x[0] - 0.5), np.where(gap, np.maximum(bar, 0.005), bar))

    return blob(rectangle(20, 20), start)


def test_the_ends_of_a_parted_member_come_to_share_no_unknown():
    p = dumbbell(parted=True)
    x = p.phi.function_space.tabulate_dof_coordinates().T
    before = p.phi.x.array.copy()
    assert widen_breaks(model_of(p), prune=False)
    beside_the_gap = np.isclose(abs(x[0] - 0.5), 0.05) & np.isclose(x[1], 0.5)
    np.testing.assert_array_equal((p.phi.x.array < 0) != (before < 0), beside_the_gap)


def test_a_whole_member_goes_only_when_pruned():
    p = dumbbell(parted=False)
    before = nodal(p.phi)
    assert not widen_breaks(model_of(p), prune=False)
    np.testing.assert_array_equal(nodal(p.phi), before)
    assert widen_breaks(model_of(p), prune=True)
    distance = abs(p.phi.function_space.tabulate_dof_coordinates()[:, 0] - 0.5)
    assert (p.phi.x.array[distance < 0.26] > 0).all() and (p.phi.x.array[distance > 0.32] < 0).all()


def test_a_noisy_gradient_is_averaged_and_a_smooth_one_is_left_alone():
    p = blob(rectangle(40, 40), cutshape.shapes.ball([0.51, 0.49], 0.3))
    model = model_of(p)
    extend = partial(cutshape.NullSpace()._speed, model)
    smooth = p.area.gradient(p.phi).array.copy()
    np.testing.assert_array_equal(Sensitivity(model, smooth[None], extend).gradients[0], smooth)

    x = p.phi.function_space.tabulate_dof_coordinates().T
    chequers = np.cos(40 * np.pi * (x[0] + x[1]))
    noise = 5 * chequers * smooth
    averaged = Sensitivity(model, (smooth + noise)[None], extend).gradients[0]
    assert model.per_cell(averaged - smooth) < 0.2 * model.per_cell(noise)

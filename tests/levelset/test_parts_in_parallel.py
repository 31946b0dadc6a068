"""Each part gives on any number of ranks what it gives on one."""

import numpy as np
import pytest
from nodal import gathered, like, radius, unit_box

import cutshape
from cutshape.levelset import Hilbertian, Picard, Redistance, Transport

CASES = {
    "circle": ((19, 27), lambda x: 2 * (radius(x) - 0.31)),
    "ball": ((5, 7, 6), lambda x: 2 * (radius(x, 3) - 0.31)),
    "corner": ((19, 27), lambda x: 2 * (radius(x, centre=0) - 0.13)),
}


def extend(phi):
    gradient = cutshape.Functional(1 * cutshape.Cut(phi).dGamma).gradient(phi)
    phi.x.array[:] = Hilbertian()(phi, gradient).x.array


def transport(phi):
    Transport(steps=2)(phi, like(phi, lambda x: 1 + x[0] - 2 * x[1]), 0.02)


PARTS = {
    "extension": extend,
    "transport": transport,
    "picard": Picard(max_iterations=3),
    "redistance": Redistance(),
}


@pytest.mark.mpi3
@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("case", CASES)
def test_the_result_is_that_of_one_rank(case, part):
    (cells, f), results = CASES[case], []
    for alone in (True, False):
        phi = cutshape.level_set(unit_box(*cells, alone=alone), f)
        PARTS[part](phi)
        results.append(gathered(phi)[1])
        local = phi.x.array.copy()
        phi.x.scatter_forward()
        np.testing.assert_array_equal(phi.x.array, local)
    np.testing.assert_allclose(*results, rtol=0, atol=1e-8 * abs(results[0]).max())

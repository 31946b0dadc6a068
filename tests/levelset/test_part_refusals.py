"""Settings and arguments that the parts refuse."""

import numpy as np
import pytest
from dolfinx import fem
from nodal import like, unit_box

import cutshape
from cutshape.levelset import Hilbertian, NodalUpdate, Picard, Redistance, Transport


@pytest.mark.parametrize(
    ("part", "setting", "value"),
    [
        (Hilbertian, "length", 0),
        (Transport, "steps", 2.5),
        (Transport, "penalty", -1),
        (Picard, "stabilisation", "upwind"),
        (Picard, "coefficient", np.nan),
        (Picard, "max_iterations", 0),
        (Redistance, "width", 0.5),
    ],
)
def test_a_bad_setting_is_named(part, setting, value):
    with pytest.raises(cutshape.CutShapeError, match=setting):
        part(**{setting: value})


@pytest.mark.mpi
@pytest.mark.parametrize("part", [Picard(), Redistance()], ids=["picard", "redistance"])
def test_nan_on_one_rank_is_refused_on_all(part):
    phi = cutshape.level_set(unit_box(8, 8), lambda x: x[0] - 0.4)
    if phi.function_space.mesh.comm.rank == 0:
        phi.x.array[0] = np.nan
    with pytest.raises(cutshape.CutShapeError, match="NaN"):
        part(phi)


@pytest.mark.mpi
@pytest.mark.parametrize("motion", [Transport(), NodalUpdate()], ids=["transport", "nodal"])
def test_a_bad_speed_is_refused_and_moves_nothing(motion):
    msh = unit_box(8, 8)
    phi = cutshape.level_set(msh, lambda x: x[0] - 0.4)
    before = phi.x.array.copy()
    with pytest.raises(cutshape.CutShapeError, match="space of phi"):
        motion(phi, fem.Function(fem.functionspace(msh, ("Lagrange", 2))), 0.1)
    with pytest.raises(cutshape.CutShapeError, match="finite"):
        motion(phi, like(phi, lambda x: np.where(x[0] + x[1] < 0.1, np.inf, 1)), 0.1)
    np.testing.assert_array_equal(phi.x.array, before)

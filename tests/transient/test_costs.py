"""Counts of assemblies and solves, and the bound on memory."""

import tracemalloc
from collections import Counter

import pytest
from boxes import assert_close
from heated import Plate

import cutshape
from cutshape import limits
from cutshape.timing import counts


def cost(work):
    before = Counter(counts)
    work()
    spent = Counter(counts) - before
    return spent["solver set-ups"], spent["linear solves"]


def test_one_matrix_serves_all_steps_and_one_sweep_a_whole_formula():
    plate = Plate()
    run = plate.run(lambda k: setattr(plate.power, "value", k), steps=20)
    parts = run.sum(plate.misfit), run.sum(plate.heat), cutshape.Functional(plate.heat, [run])
    J = parts[0] * parts[1] + parts[2]
    assert cost(J.value) == (1, 20)
    assert cost(lambda: J.gradient(plate.phi)) == (0, 20)
    assert cost(lambda: J.gradient(plate.phi)) == (0, 0)
    (a, b, _), (da, db, dc) = zip(
        *((p.value(), p.gradient(plate.phi).array) for p in parts), strict=True
    )
    assert_close(J.gradient(plate.phi).array, b * da + a * db + dc, 1e-10)


def test_a_matrix_is_assembled_again_only_when_it_changes():
    plate = Plate()
    J = plate.run(lambda k: setattr(plate.dt, "value", 0.1 * (1 + k // 10)), 20).sum(plate.heat)
    assert cost(J.value) == (2, 20)
    assert cost(lambda: J.gradient(plate.phi)) == (1, 20)


def test_memory_does_not_grow_with_the_steps(monkeypatch):
    plate = Plate(cells=(64, 64))
    size = plate.T.x.array.nbytes

    def gradient(steps):
        plate.old.x.array[:] = plate.shape.x.array[:] = 1
        J = plate.run(lambda k: plate.shape.x.array.fill(k), steps).sum(plate.heat)
        tracemalloc.start()
        try:
            return J.gradient(plate.phi).array, tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    expected = gradient(10)[0]
    monkeypatch.setattr(limits, "TAPE_BYTES", 4 * size)
    (spilled, short), (_, long) = gradient(10), gradient(110)
    assert_close(spilled, expected)
    assert long - short < 10 * size  # of the 200 more arrays that are stored


def test_a_folder_that_cannot_hold_the_steps_is_named(monkeypatch, folder):
    monkeypatch.setattr(limits, "TAPE_BYTES", 100)
    monkeypatch.setattr("tempfile.tempdir", str(folder / "missing"))
    with pytest.raises(cutshape.CutShapeError, match="TMPDIR"):
        Plate().run().solve()

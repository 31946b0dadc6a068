"""Saving, resuming and loading."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from problems import METHODS, blob, cantilever, nodal, rectangle, roundest, steps, stiffest

import cutshape
from cutshape import load_design

comm = MPI.COMM_WORLD
BOTH = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def refused(match):
    return pytest.raises(cutshape.CutShapeError, match=match)


def table(records):
    return [[r.iteration, r.objective, *r.constraints, r.step, r.evaluations] for r in records]


def edit(folder, change):
    if comm.rank == 0:
        path = folder / "checkpoint.cutshape"
        path.write_bytes(change(path.read_bytes()))
    comm.barrier()


@BOTH
def test_five_and_five_iterations_equal_ten(method, folder):
    whole, halves = cantilever(), cantilever()
    expected = stiffest(whole, method=method, max_iterations=10).run()
    first = stiffest(cantilever(), method=method, max_iterations=5, output=folder).run()
    result = stiffest(halves, method=method, max_iterations=10, output=folder, resume=True).run()
    assert result.history[:6] == first.history
    np.testing.assert_allclose(table(result.history), table(expected.history), rtol=1e-9)
    np.testing.assert_allclose(nodal(halves.phi), nodal(whole.phi), atol=1e-9)
    assert len((folder / "history.csv").read_text().splitlines()) == 1 + 11
    assert (folder / "series.pvd").read_text().count("<DataSet") == 11
    assert not (folder / "earlier-1").exists()


@pytest.mark.mpi3
@BOTH
def test_a_run_goes_from_one_rank_to_all_and_back(method, folder):
    def stage(alone, count):
        p = cantilever(alone=alone)
        optimiser = stiffest(p, method=method, output=folder, resume=True)
        return steps(optimiser, count - 1), nodal(p.phi)

    def on_one_rank(work):
        return comm.bcast(work() if comm.rank == 0 else None)

    def unbroken():
        p = cantilever(alone=True)
        return steps(stiffest(p, method=method), 10), nodal(p.phi)

    expected, design = on_one_rank(unbroken)
    first, _ = on_one_rank(lambda: stage(True, 6))
    second, _ = stage(False, 2)
    third, values = on_one_rank(lambda: stage(True, 3))
    np.testing.assert_allclose(table(first + second + third), table(expected), rtol=1e-7)
    np.testing.assert_allclose(values, design, atol=1e-7)


@pytest.mark.mpi
def test_only_the_newest_design_files_remain(folder):
    if comm.rank == 0:
        roundest(blob(rectangle(20, 20, alone=True)), output=folder, max_iterations=0).run()
    roundest(blob(), output=folder, max_iterations=1, resume=True).run()
    assert len([*folder.glob("design.*vtu")]) == 1


def test_a_converged_run_resumes_to_the_same_result(folder):
    first = roundest(blob(), output=folder).run()
    again = roundest(blob(), output=folder, resume=True).run()
    assert first.converged
    assert replace(again, timings={}) == replace(first, timings={})


def test_resuming_with_no_checkpoint_starts_a_run_and_says_so(folder, capsys):
    assert steps(roundest(blob(), output=folder, resume=True), 0)[0].iteration == 0
    assert "no checkpoint" in capsys.readouterr().out


@pytest.mark.mpi3
def test_a_saved_design_starts_a_new_problem(folder):
    p = blob()
    last = steps(roundest(p, output=folder), 2)[-1]
    for path, alone in ((folder, False), (str(folder / "checkpoint.cutshape"), True)):
        phi = load_design(path, rectangle(20, 20, alone=alone))
        np.testing.assert_array_equal(nodal(phi), nodal(p.phi))
    q = blob()
    q.phi.x.array[:] = load_design(folder, rectangle(20, 20)).x.array
    assert q.perimeter.value() == pytest.approx(last.objective, rel=1e-12)
    assert roundest(q, 0.3).run().constraints[0] == pytest.approx(0.3, rel=1e-4)


@pytest.mark.mpi
def test_another_mesh_is_refused(folder):
    steps(roundest(blob(), output=folder), 0)
    bent = mesh.create_unit_square(comm, 20, 20)
    bent.geometry.x[:] **= 1.01
    mirrored = mesh.create_unit_square(comm, 20, 20, diagonal=mesh.DiagonalType.left)
    cube = mesh.create_unit_cube(comm, 2, 2, 2)
    for msh in (rectangle(20, 20, 2.0), bent, mirrored, cube):
        with refused("another mesh"):
            load_design(folder, msh)
    with refused(r"checkpoint\.cutshape' is from another mesh.*441 vertices.*81 vertices"):
        roundest(blob(rectangle(8, 8)), output=folder, resume=True).run()


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("change", "match"),
    [
        (lambda data: data.replace(b'"format": 1', b'"format": 3'), "format 3, which is newer"),
        (lambda data: data[:-8], "truncated or damaged"),
        (lambda data: data[:60], "truncated or damaged"),
        (lambda data: data[:-1] + bytes([data[-1] ^ 1]), "truncated or damaged"),
        (lambda data: data.replace(b'"evaluations": 1', b'"evaluations": 7'), "damaged"),
        (lambda data: b"", "not a cutshape checkpoint"),
    ],
    ids=["newer", "short table", "short header", "wrong value", "wrong header", "empty"],
)
def test_a_file_that_cannot_be_trusted_is_refused_and_left_alone(change, match, folder):
    steps(roundest(blob(), output=folder), 0)
    edit(folder, change)
    before = (folder / "checkpoint.cutshape").read_bytes()
    with refused(match):
        roundest(blob(), output=folder, resume=True).run()
    assert (folder / "checkpoint.cutshape").read_bytes() == before


def test_another_problem_is_refused_and_pointed_to_load_design(folder):
    steps(roundest(blob(), output=folder), 0)
    for options, match in [
        ({"method": METHODS["paper"]}, "the method NullSpace"),
        ({"area": 0.3}, "other constraints"),
        ({"constraints": []}, "other constraints"),
    ]:
        with refused(f"{match}.*load_design"):
            roundest(blob(), output=folder, resume=True, **options).run()


def test_load_design_refuses_what_is_no_checkpoint(folder):
    with refused("There is no checkpoint"):
        load_design(folder, rectangle(8, 8))
    with refused("a path and then a mesh"):
        load_design(rectangle(8, 8), folder)


@pytest.mark.mpi3
def test_a_file_of_format_1_loads_and_resumes(folder):
    """The file holds two steps of `roundest(blob())`. Users have such files: never rewrite it."""
    if comm.rank == 0:
        shutil.copy(Path(__file__).with_name("format-1.cutshape"), folder / "checkpoint.cutshape")
    comm.barrier()
    _, line, _, rows = (folder / "checkpoint.cutshape").read_bytes().split(b"\n", 3)
    header = json.loads(line)
    stored = np.frombuffer(rows, "<f8").reshape(21**2, -1)[:, 1 + header["fields"].index("phi")]
    p = blob()
    p.phi.x.array[:] = load_design(folder, rectangle(20, 20)).x.array
    np.testing.assert_array_equal(np.sort(nodal(p.phi)), np.sort(stored))
    assert p.perimeter.value() == pytest.approx(header["history"][2]["objective"], rel=1e-12)

    optimiser = roundest(blob(), output=folder, resume=True)
    resumed = steps(optimiser, 3)
    assert [record.iteration for record in resumed] == [3, 4, 5, 6]
    assert resumed[-1].constraints[0] == pytest.approx(0.2, rel=1e-3)
    assert resumed[-1].objective == pytest.approx(2 * np.sqrt(np.pi * 0.2), rel=5e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("edit", ["objective", "constraint", "kept region"])
def test_a_converged_run_goes_on_if_its_problem_has_changed(folder, edit):
    first = roundest(blob(), output=folder).run()
    p, options = blob(), {}
    side = cutshape.shapes.box([0.7, 0], [1, 1])
    if edit == "objective":
        p.perimeter = 2 * p.perimeter
    elif edit == "constraint":
        p.area = 1.25 * p.area
    else:
        options["keep_void"] = side
    again = roundest(p, output=folder, resume=True, **options).run()
    assert first.converged and again.converged and again.iterations > first.iterations
    assert p.area.value() == pytest.approx(0.2, rel=2e-3)
    if options:
        x = p.phi.function_space.tabulate_dof_coordinates().T
        assert (p.phi.x.array[side.contains(x)] > 0).all()

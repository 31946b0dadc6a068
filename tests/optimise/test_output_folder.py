"""What a run prints and leaves behind."""

import csv
import re
import shutil
from xml.etree import ElementTree

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from matplotlib.image import imread
from problems import blob, cantilever, objectives, roundest, steps, stiffest

import cutshape

comm = MPI.COMM_WORLD


def pieces(path):
    if path.suffix == ".vtu":
        return [meshio.read(path)]
    sources = ElementTree.parse(path).iter("Piece")
    return [meshio.read(path.parent / piece.get("Source")) for piece in sources]


def area_of(path):
    corners = np.concatenate([m.points[m.cells_dict["triangle"], :2] for m in pieces(path)])
    return abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.mpi
def test_the_folder_holds_the_history_the_frames_and_the_design(folder):
    output = folder / "résultats" / "run 0.3"
    result = stiffest(cantilever(), output=output, max_iterations=12).run()
    design = "design.vtu" if comm.size == 1 else "design.pvtu"
    names = {path.name for path in output.iterdir() if not path.name.startswith("design_p")}
    expected = "checkpoint.cutshape history.csv history.png design.png series.pvd frames"
    assert names == {design, *expected.split()}

    rows = list(csv.DictReader((output / "history.csv").read_text().splitlines()))
    assert ",".join(rows[0]) == "iteration,objective,area,step,seconds,evaluations,krylov"
    assert [int(row["iteration"]) for row in rows] == list(range(13))
    assert [float(row["objective"]) for row in rows] == objectives(result)

    frames = list(ElementTree.parse(output / "series.pvd").iter("DataSet"))
    numbers = [int(float(frame.get("timestep"))) for frame in frames]
    assert numbers == [*range(11), 12]
    for number, frame in zip(numbers, frames, strict=True):
        area = float(rows[number]["area"])
        assert area_of(output / frame.get("file")) == pytest.approx(area, rel=1e-5)
    assert area_of(output / design) == pytest.approx(result.constraints[0], rel=1e-12)
    assert all("displacement" in piece.point_data for piece in pieces(output / design))
    assert all(imread(output / name).std() > 0.02 for name in ("design.png", "history.png"))


@pytest.mark.mpi
def test_rank_zero_prints_a_line_an_iteration_and_a_verdict(capsys):
    result = roundest(blob(), max_iterations=2).run()
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == (4 if comm.rank == 0 else 0)
    pattern = r"iteration +(\d+) +objective (\S+) +area (\S+) +step .* s/it  elapsed \d+:\d\d:\d\d"
    for line, record in zip(lines[:3], result.history, strict=False):
        shown = [float(number) for number in re.fullmatch(pattern, line).groups()]
        expected = [record.iteration, record.objective, *record.constraints]
        assert shown == pytest.approx(expected, rel=1e-5)
    for line in lines[3:]:
        assert re.fullmatch(r"Not converged after 2 iterations .*max_iterations \(2\)\.", line)


@pytest.mark.mpi
def test_an_earlier_run_is_moved_aside_whole_and_other_files_stay(folder, capsys):
    roundest(blob(), output=folder, max_iterations=1).run()
    first = contents(folder)
    comm.barrier()
    (folder / "design_by_hand.vtu").touch()
    for area in (0.25, 0.3):
        steps(roundest(blob(), area, output=folder), 0)
    assert contents(folder / "earlier-1") == first
    assert (folder / "earlier-2" / "checkpoint.cutshape").exists()
    assert (folder / "design_by_hand.vtu").exists() and not (folder / "design.png").exists()
    assert comm.rank > 0 or str(folder / "earlier-1") in capsys.readouterr().out


def test_without_a_folder_nothing_is_written(folder, monkeypatch):
    monkeypatch.chdir(folder)
    result = roundest(blob(), max_iterations=0).run()
    assert (result.iterations, result.evaluations) == (0, 1)
    assert not list(folder.iterdir())


def test_a_run_goes_on_after_a_write_has_failed(folder):
    optimiser = roundest(blob(), output=folder, max_iterations=3)
    steps(optimiser, 1)
    (folder / "frames" / "00002.vtu").mkdir()
    with pytest.raises(cutshape.CutShapeError, match=r"Cannot write.*00002"):
        optimiser.run()
    assert objectives(optimiser.run()) == objectives(roundest(blob(), max_iterations=3).run())


def test_names_stay_text_and_keep_their_columns_through_a_resume(folder):
    names = ["=1+1", " -x", "cost $ per_kg_$", 'a;@b,"c"\nd']
    for count in (0, 1):
        p = blob()
        bounds = [cutshape.Constraint(k * p.area, upper=k, name=n) for k, n in enumerate(names, 1)]
        options = {"output": folder, "resume": True, "max_iterations": count}
        result = roundest(p, constraints=bounds, **options).run()
    with (folder / "history.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    titles = ["'=1+1", "' -x", *names[2:]]
    assert [[float(row[t]) for t in titles] for row in rows] == [
        record.constraints for record in result.history
    ]
    assert len(rows) == 2


@pytest.mark.mpi
def test_the_series_lists_only_frames_that_are_there(folder):
    def listed():
        frames = list(ElementTree.parse(folder / "series.pvd").iter("DataSet"))
        assert all(area_of(folder / frame.get("file")) > 0 for frame in frames)
        comm.barrier()
        return [float(frame.get("timestep")) for frame in frames]

    steps(roundest(blob(), output=folder), 1)
    if comm.rank == 0:
        shutil.rmtree(folder / "frames")
    steps(roundest(blob(), output=folder, resume=True), 1)
    assert listed() == [2, 3]
    if comm.rank == 0:
        min(folder.glob("frames/00002*.vtu")).unlink()
    steps(roundest(blob(), output=folder, resume=True), 0)
    assert listed() == [3, 4]

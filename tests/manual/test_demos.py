"""Each demo at a small size, against a number from mathematics."""

import csv
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import jupytext
import numpy as np
import pytest
import trimesh
import ufl

import cutshape
from cutshape import physics

DEMOS = Path(__file__).parents[2] / "demos"


@pytest.fixture
def demo(folder, monkeypatch):
    def run(name, options):
        arguments = [name, *options.split(), "--output", str(folder / name)]
        monkeypatch.setattr(sys, "argv", arguments)
        return SimpleNamespace(**runpy.run_path(str(DEMOS / f"{name}.py")))

    return run


@pytest.mark.parametrize("path", sorted(DEMOS.glob("*.py")), ids=lambda path: path.stem)
def test_a_demo_opens_with_its_mathematics(path):
    first = jupytext.read(path, fmt="py:percent").cells[0]
    assert first.cell_type == "markdown" and "$" in first.source


@pytest.mark.parametrize(("name", "limit"), [("cantilever", 59), ("heat_sink", 50)])
def test_the_scripts_are_short(name, limit):
    lines = [line.strip() for line in (DEMOS / f"{name}.py").read_text().splitlines()]
    assert sum(bool(line) and not line.startswith("#") for line in lines) <= limit


def test_the_cantilever_nears_the_optimum_of_a_sheet(demo, folder):
    result = demo("cantilever", "--cells 40").result
    assert result.converged and result.evaluations <= 150
    assert result.constraints[0] == pytest.approx(0.8, rel=2e-3)
    assert 59.6 < result.objective < 67.0
    rows = list(csv.DictReader((folder / "cantilever" / "history.csv").read_text().splitlines()))
    assert float(rows[-1]["objective"]) == result.objective


def test_the_heat_sink_nears_straight_bars(demo):
    """A flow Q over a length L in an area A costs at least (Q L)^2 / A."""
    result = demo("heat_sink", "--cells 40").result
    bound = (0.8 * (np.hypot(0.5, 0.25) - 0.05)) ** 2 / 0.3
    assert result.converged and result.constraints[0] == pytest.approx(0.3, rel=2e-3)
    assert bound < result.objective < 1.15 * bound


@pytest.mark.long
def test_both_load_cases_end_on_their_bounds(demo):
    result = demo("two_loads", "--cells 40").result
    assert result.converged
    for value, bound in zip(result.constraints, (70, 20), strict=True):
        assert 0.98 * bound < value <= bound


@pytest.mark.long
def test_the_bracket_sheds_stress_and_stays_in_equilibrium(demo):
    """The integral of sigma_yy is the load, 200 N, times its distance below the clamp, 80 mm."""
    run = demo("stress", "--cells 60 --max-iterations 60")
    vertical = physics.stress(run.uh, *run.lame)[1, 1]
    assert cutshape.assemble_scalar(vertical * run.solid.dx) == pytest.approx(16000, rel=1e-6)
    assert run.result.constraints[0] == pytest.approx(2560, rel=2e-3)
    assert run.result.objective < run.result.history[0].objective


def test_the_bracket_is_set_up_in_25_lines():
    lines = (DEMOS / "bracket.py").read_text().splitlines()
    assert len(lines) - next(i for i, line in enumerate(lines) if "read_mesh" in line) <= 25


def test_the_bracket_goes_from_its_step_file_to_a_fitted_mesh(demo, folder):
    run = demo("bracket", "--size 5 --max-iterations 3")
    surface = trimesh.load(folder / "bracket" / "bracket.stl")
    assert surface.is_watertight and abs(surface.center_mass[1]) < 0.5
    fitted = cutshape.read_mesh(folder / "bracket" / "bracket.inp")
    assert cutshape.assemble_scalar(1 * ufl.dx(fitted.mesh)) == pytest.approx(
        surface.volume, rel=0.02
    )
    whole = cutshape.Cut(cutshape.level_set(fitted.mesh)).inside
    for name, area in (("bolts", 4 * np.pi * 12 * 16), ("pin", np.pi * 16 * 28)):
        for phase, faces in ((whole, fitted.region(name)), (run.solid, getattr(run, name))):
            assert cutshape.assemble_scalar(1 * phase.ds(faces)) == pytest.approx(area, rel=0.02)


@pytest.mark.long
def test_the_cyclic_wheel_has_the_same_inertia_about_every_diameter(demo):
    run = demo("wheel", "--size 0.08 --max-iterations 6 --cyclic 3")
    x, y = run.x[0], run.x[1]
    polar, *rest = (
        cutshape.assemble_scalar(f * run.solid.dx)
        for f in (x * x + y * y, x * x - y * y, x * y, x, y)
    )
    assert np.abs(rest).max() < 0.01 * polar


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["default", "paper"])
def test_the_wheel_stores_the_work_of_its_load(demo, method):
    run = demo("wheel", f"--size 0.08 --max-iterations 3 --method {method}")
    work = cutshape.assemble_scalar(ufl.action(run.L, run.uh))
    penalties = run.a - ufl.inner(physics.stress(run.u, *run.lame), ufl.grad(run.v)) * run.solid.dx
    held = cutshape.assemble_scalar(ufl.replace(penalties, {run.u: run.uh, run.v: run.uh}))
    assert run.result.objective + held == pytest.approx(work, rel=1e-5)
    first, *_, last = run.result.history
    assert last.iteration == 3 and last.constraints[0] < first.constraints[0]
    whole = cutshape.assemble_scalar(1 * ufl.dx(run.msh))
    assert whole == pytest.approx(np.pi * (1 - 0.1**2) * 0.3, rel=3e-3)
    arcs = ufl.ds(1, domain=run.msh, subdomain_data=run.mesh.meshtags(run.msh, 2, run.clamped, 1))
    assert cutshape.assemble_scalar(1 * arcs) == pytest.approx(np.radians(75) * 0.3, rel=1e-3)


def test_the_wheel_takes_a_mesh_file_and_resumes(demo, folder):
    from dolfinx.io import XDMFFile

    whole = demo("wheel", "--size 0.08 --max-iterations 2")
    with XDMFFile(whole.msh.comm, folder / "wheel.xdmf", "w") as file:
        file.write_mesh(whole.msh)
    demo("wheel", f"--mesh {folder / 'wheel.xdmf'} --max-iterations 1")
    resumed = demo("wheel", f"--mesh {folder / 'wheel.xdmf'} --max-iterations 2 --resume")
    assert resumed.result.objective == pytest.approx(whole.result.objective, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "inflow"),
    [
        pytest.param("--dim 2 --size 0.01", 0.5**2 / 2, marks=pytest.mark.mpi),
        ("--dim 2 --size 0.01 --method paper", 0.5**2 / 2),
        pytest.param("--dim 3 --size 0.1", 0.5 / 2, marks=pytest.mark.long),
    ],
)
def test_what_flows_into_the_channel_flows_out(demo, folder, options, inflow):
    run = demo("fsi", f"{options} --max-iterations 2")
    tags = run.mesh.meshtags(run.msh, run.dim - 1, run.outlet, 1)
    outflow = cutshape.assemble_scalar(run.uh[0] * ufl.ds(1, subdomain_data=tags))
    assert outflow == pytest.approx(inflow, rel=1e-5)
    assert run.result.iterations == 2
    assert (folder / "fsi" / "flow.png").stat().st_size > 5000


def test_two_materials_store_the_work_of_their_load(demo):
    run = demo("two_materials", "--cells 20 --max-iterations 3")
    assert run.result.history[0].constraints == pytest.approx([0.3, 0.6], rel=1e-3)
    energy = sum(
        ufl.inner(physics.stress(run.uh, *physics.lame(young, 0.3)), ufl.grad(run.uh)) * phase.dx
        for young, phase in ((1.0, run.stiff), (0.25, run.soft))
    )
    assert cutshape.assemble_scalar(energy) == pytest.approx(run.result.objective, rel=1e-4)


@pytest.mark.long
def test_the_rubber_cantilever_does_not_lock(demo):
    """Plane strain makes it about 4/3 times as stiff as the sheet above, whose bounds it takes."""
    result = demo("discontinuous", "--cells 40").result
    assert result.converged and result.check.agrees
    assert 0.75 * 59.6 < result.objective < 67.0


def test_the_block_stores_the_heat_of_the_pulse(demo):
    run = demo("pulse", "--cells 10 --steps 3 --max-iterations 2")
    assert run.result.history[-1].objective < run.result.history[0].objective
    assert cutshape.assemble_scalar(run.T * ufl.dx) == pytest.approx(1.0, rel=1e-9)


@pytest.mark.long
@pytest.mark.parametrize(("goal", "low", "high"), [("bulk", -1.01, -0.95), ("poisson", -1, -0.5)])
def test_a_unit_cell_nears_its_bound(demo, goal, low, high):
    """No cell passes Hashin and Shtrikman's bound, and none has a Poisson's ratio below -1."""
    result = demo("unit_cell", f"--goal {goal} --cells 30").result
    assert result.converged and result.check.agrees
    assert low < result.check.objective < high


def test_the_grey_column_gains_on_its_bound_at_the_same_area(demo):
    first, _, last = demo("buckling", "--cells 10 --max-iterations 2").result.history
    assert first.constraints[0] == pytest.approx(0.8) and last.constraints[0] < 0.81
    assert first.constraints[1] < 10 and first.constraints[1] < last.constraints[1]


@pytest.mark.long
def test_the_beam_vibrates_faster_than_a_plain_one_of_its_weight(demo):
    """Rayleigh's quotient bounds a clamped beam with a central mass from above."""
    result = demo("frequency", "--cells 18").result
    depth, mass = 0.4 * 0.6, 0.4 * 1.8 * 7850
    plain = np.sqrt(192 * 210e9 * depth**3 / 12 / 3**3 / ((0.5 + 13 / 35) * mass)) / (2 * np.pi)
    assert result.converged and -result.objective > 1.5 * plain


@pytest.mark.long
def test_the_column_meets_its_bound_and_is_nearly_as_stiff_as_a_post(demo):
    """No shape of area A beats a post, whose compliance is L^2 / (E A)."""
    result = demo("buckling", "").result
    assert result.converged and result.check.agrees
    assert 10 <= result.constraints[1] < 10.1 and 1 < result.objective / 0.005 < 1.15

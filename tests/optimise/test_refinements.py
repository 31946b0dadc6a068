"""Going on from a converged design on finer meshes."""

import csv
import json
import pickle
import shutil
from dataclasses import asdict
from itertools import dropwhile, islice
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import ufl
from bars import bar
from basix.ufl import quadrature_element
from boxes import boxed
from dolfinx import fem, mesh
from problems import blob, cantilever, nodal, objectives, rectangle, roundest, stiffest

import cutshape
from cutshape import Cut, Functional, InputError, Optimiser, load_design, manufacturing, shapes
from cutshape.geometry.grid import Grid
from cutshape.rewrite.nesting import Nesting

comm = MPI.COMM_WORLD
HASTY = {"method": cutshape.NullSpace(tolerance=0.02), "check": False, "verbose": False}


def finer(optimiser, count, refinements=1):
    """Some records on a finer mesh. The run is then abandoned, as a killed job's is."""
    return list(islice(dropwhile(lambda r: r.refinements < refinements, optimiser), count))


def cells(phi):
    topology = phi.function_space.mesh.topology
    return topology.index_map(topology.dim).size_global


def on_one_rank(work):
    return comm.bcast(work() if comm.rank == 0 else None)


@pytest.mark.mpi3
@pytest.mark.parametrize("dim", [2, 3])
def test_a_corner_is_refined_alike_on_any_ranks_and_shared_out(dim):
    def refined(communicator):
        make = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
        msh = make(communicator, *[12, 4, 3][:dim])
        msh.geometry.x[:, 0] = 3 * msh.geometry.x[:, 0] + msh.geometry.x[:, 1] / 2  # equal edges
        grid = Grid.of(cutshape.level_set(msh).function_space)
        nesting = Nesting(grid, grid.points[:, 0] < 0.9)
        fine = nesting.fine
        middles = fine.points[fine.cells[: fine.num_cells]].mean(axis=1)
        return nesting, sorted(np.vstack(communicator.allgather(middles)).round(9).tolist())

    nesting, middles = refined(comm)
    assert middles == on_one_rank(lambda: refined(MPI.COMM_SELF)[1])
    coarse, fine = nesting.coarse.mesh, nesting.fine.mesh
    assert len(middles) < 0.6 * 2**dim * coarse.topology.index_map(dim).size_global
    assert nesting.fine.num_cells < 1.15 * len(middles) / comm.size

    for degree in (1, 2):
        old, new, exact = (
            fem.Function(fem.functionspace(msh, ("Lagrange", degree, (2,))))
            for msh in (coarse, fine, fine)
        )
        for function in (old, exact):
            function.interpolate(lambda x, k=degree: np.array([(x[0] - x[2]) ** k, x[1] + 1]))
        nesting.interpolate(old, new)
        np.testing.assert_allclose(new.x.array, exact.x.array, atol=1e-12)
    floors = [mesh.locate_entities(msh, dim - 1, lambda x: x[1] < 1e-9) for msh in (coarse, fine)]
    np.testing.assert_array_equal(nesting.entities(dim - 1, floors[0]), floors[1])


def test_a_disc_gets_rounder_on_each_mesh(folder):
    p, least = blob(rectangle(12, 12)), 2 * np.sqrt(np.pi * 0.2)
    alone = roundest(first := blob(rectangle(12, 12)), verbose=False).run()
    result = roundest(p, refinements=2, output=folder).run()
    assert result.converged and result.check.agrees
    assert result.constraints[0] == pytest.approx(0.2, rel=1e-4)
    assert 0 < result.objective - least < (alone.objective - least) / 4
    assert objectives(result)[: len(alone.history)] == pytest.approx(objectives(alone), rel=1e-9)
    assert nodal(p.phi) == pytest.approx(nodal(first.phi), abs=1e-9)
    assert alone.phi is first.phi and alone.final(first.cut) is first.cut

    assert 4 * cells(p.phi) < cells(result.phi) < 16 * cells(p.phi)
    assert Functional(1 * Cut(result.phi).dGamma).value() == pytest.approx(result.objective)
    assert result.final(p.phi) is result.phi and result.final(p.cut.inside).cut.phi is result.phi
    for msh in (p.phi.function_space.mesh, result.phi.function_space.mesh):
        np.testing.assert_array_equal(nodal(load_design(folder, msh)), nodal(result.phi))
    levels = [record.refinements for record in result.history]
    assert levels == sorted(levels) and levels.index(1) == len(alone.history) and levels[-1] == 2
    with (folder / "history.csv").open() as file:
        assert [int(row["refinements"]) for row in csv.DictReader(file)] == levels
    assert json.dumps(asdict(result)) and pickle.loads(pickle.dumps(result)) == result


@pytest.mark.mpi
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.long)])
def test_a_bar_from_a_block_with_its_states_and_files(dim, folder):
    b = bar(dim, 20)
    check = dim == 3 or None  # that mesh is too large for the default check
    result = Optimiser(**b.posed, refinements=1, check=check, output=folder, verbose=False).run()
    assert result.converged and result.check.agrees
    assert b.best * (1 - 1e-3) < result.objective < 1.02 * b.best

    uh, solid = result.final(b.uh), result.final(b.solid)
    assert uh.function_space.mesh is result.phi.function_space.mesh
    energy = ufl.inner(ufl.sym(ufl.grad(b.uh)), ufl.grad(b.uh))
    found = cutshape.assemble_scalar(result.final(energy) * solid.dx)
    assert found == pytest.approx(result.objective, rel=1e-3)
    other = result.final(Functional(energy * b.solid.dx, problems=[b.state]))
    assert other.value() == pytest.approx(found, rel=1e-6)
    pulled = result.final(b.uh.sub(0)).collapse().x.array.max()
    assert comm.allreduce(pulled, op=MPI.MAX) == pytest.approx(result.objective, rel=0.05)
    with pytest.raises(InputError, match="no part of the problem"):
        result.final(b.uh.copy())
    written = sum(len(meshio.read(file).cells[0]) for file in folder.glob("design*.vtu"))
    assert written >= comm.allreduce(len(solid.active_cells))


@pytest.mark.mpi3
def test_a_run_resumes_on_its_finer_mesh_on_other_ranks(folder):
    def records(alone, count, **options):
        optimiser = stiffest(cantilever(alone=alone), refinements=1, **HASTY, **options)
        return [[r.iteration, r.objective, r.step] for r in finer(optimiser, count)]

    kept = {"output": folder, "resume": True}
    expected = on_one_rank(lambda: records(True, 5))
    found = records(False, 2, **kept) + on_one_rank(lambda: records(True, 2, **kept))
    np.testing.assert_allclose(found + records(False, 1, **kept), expected, rtol=1e-6)
    with pytest.raises(InputError, match="refinements=1 or more, not 0"):
        stiffest(cantilever(), **HASTY, **kept).run()


def test_a_finished_run_is_refined_later_and_is_unfinished_until_then(folder):
    options = HASTY | {"output": folder, "resume": True}
    first = roundest(blob(), **options).run()
    assert b'"format": 1' in (folder / "checkpoint.cutshape").read_bytes()
    early = roundest(blob(), refinements=1, max_iterations=first.iterations, **options).run()
    assert first.converged and not early.converged and "before the last refin" in early.reason
    result = roundest(blob(), refinements=1, **options).run()
    assert result.converged and result.history[: len(first.history)] == first.history
    again = roundest(blob(), refinements=1, **options).run()
    assert again.history == result.history and again.converged
    np.testing.assert_array_equal(nodal(again.phi), nodal(result.phi))


@pytest.mark.mpi3
def test_a_file_of_format_2_loads_and_resumes(folder):
    """The file holds two records on the second refinement. Users have such: never rewrite it."""
    if comm.rank == 0:
        shutil.copy(Path(__file__).with_name("format-2.cutshape"), folder / "checkpoint.cutshape")
    comm.barrier()
    last = json.loads((folder / "checkpoint.cutshape").read_bytes().split(b"\n")[1])["history"][-1]
    p = blob(rectangle(8, 8))
    phi = load_design(folder, rectangle(8, 8))
    assert Functional(1 * Cut(phi).dGamma).value() == pytest.approx(last["objective"], rel=1e-12)
    result = roundest(p, refinements=2, output=folder, resume=True, **HASTY).run()
    assert result.objective == pytest.approx(2 * np.sqrt(np.pi * 0.2), rel=5e-3)


@pytest.mark.mpi
def test_kept_regions_rules_and_groups_follow(folder):
    msh = rectangle(16, 16)
    p, post, notch = (
        blob(msh),
        boxed(msh, 2, [0.75, 0.5], [0.875, 0.625]),
        shapes.ball([0.5, 0.3], 0.1),
    )
    edge = mesh.locate_entities(msh, 2, lambda x: x[1] > 0.749)
    options = {"keep_solid": post, "keep_void": [notch, edge], "refinements": 1} | HASTY
    rules = [manufacturing.Mirror([0.5, 0], [1, 0]), manufacturing.MinThickness(0.05)]
    result = roundest(p, 0.25, rules=rules, **options).run()
    solid, fine = Cut(result.phi).inside, result.phi.function_space.mesh
    assert cutshape.assemble_scalar(1 * solid.dx(result.final(post))) == pytest.approx(1 / 64)
    x, values = result.phi.function_space.tabulate_dof_coordinates().T, result.phi.x.array
    assert (values[notch.contains(x) | (x[1] > 0.749)] > 0).all()
    moment = cutshape.assemble_scalar((ufl.SpatialCoordinate(fine)[0] - 0.5) * solid.dx)
    assert abs(moment) < 0.25 * 0.003

    written = meshio.read(cutshape.write_mesh(folder / "part", solid, groups={"post": post}))
    corners = np.vstack(
        [
            written.points[c.data[i]]
            for c, i in zip(written.cells, written.cell_sets["post"], strict=True)
            if len(i)
        ]
    )
    assert np.abs(
        np.linalg.det(corners[:, 1:, :2] - corners[:, :1, :2])
    ).sum() / 2 == pytest.approx(1 / 64)


def test_kept_shapes_may_touch_between_the_vertices_of_the_first_mesh():
    solid, void = shapes.box([0.25, 0.25], [0.5625, 0.75]), shapes.box([0.5625, 0], [1, 1])
    p = blob(rectangle(8, 8))
    result = Optimiser(
        p.area, p.phi, keep_solid=solid, keep_void=void, refinements=1, **HASTY
    ).run()
    x, values = result.phi.function_space.tabulate_dof_coordinates().T, result.phi.x.array
    assert (values[solid(x) < -1e-9] < 0).all() and (values[void(x) < -1e-9] > 0).all()
    assert result.history[-1].refinements == 1


def test_new_vertices_of_a_curved_face_stay_kept():
    msh = mesh.create_rectangle(comm, [[1, 0], [2, 1]], [8, 8])
    r, angle = msh.geometry.x[:, :2].T.copy()
    msh.geometry.x[:, :2] = np.transpose([r * np.cos(angle), r * np.sin(angle)])
    p = blob(msh, lambda x: 1.7 - np.hypot(x[0], x[1]))
    options = {"keep_solid": lambda x: np.hypot(x[0], x[1]) > 2 - 1e-9, "refinements": 1} | HASTY
    result = Optimiser(p.area, p.phi, **options).run()
    rim = mesh.locate_entities_boundary(msh, 1, options["keep_solid"])
    ds = Cut(result.phi).inside.ds(result.final(cutshape.region(msh, 1, rim)))
    assert cutshape.assemble_scalar(1 * ds) == pytest.approx(32 * np.sin(1 / 16))


def test_the_finer_mesh_follows_a_load_and_refuses_a_new_start():
    p = cantilever()
    optimiser = stiffest(p, refinements=1, **HASTY)
    before = finer(optimiser, 4)[-1]
    p.traction.value *= 2
    assert next(iter(optimiser)).objective == pytest.approx(4 * before.objective, rel=0.03)
    result = optimiser.run()
    p.traction.value *= 0.5
    assert result.final(p.compliance).value() == pytest.approx(result.objective / 4, rel=1e-6)
    p.phi.x.array[:] -= 0.01
    with pytest.raises(InputError, match="phi has changed"):
        optimiser.run()


def test_what_cannot_be_refined_is_refused_before_the_run():
    p = blob()
    for bad in (-1, 1.5, None):
        with pytest.raises(InputError, match="whole number"):
            roundest(p, refinements=bad)
    with pytest.raises(InputError, match="fewer refinements"):
        roundest(p, refinements=12)
    space = fem.functionspace(p.cut.mesh, quadrature_element("triangle", degree=1))
    objective = p.perimeter + Functional(fem.Function(space) * ufl.dx(degree=1))
    with pytest.raises(InputError, match="quadrature points only"):
        Optimiser(objective, p.phi, refinements=1)

"""The answer does not depend on how the mesh is shared out."""

import gc
import sys
import weakref
from pathlib import Path

from mpi4py import MPI

import jax
import numpy as np
import pytest
import ufl
from boxes import cut_box, exactly, rate, size
from dolfinx import fem, mesh

import cutshape
from cutshape import shapes, timing
from cutshape.errors import InputError


@pytest.mark.mpi3
def test_ranks_with_no_solid():
    cut = cut_box(lambda x: x[0] + x[1] - 0.1, 8, 8)
    assert [size(cut.inside.dx), size(cut.dGamma)] == exactly([0.005, 0.1 * 2**0.5])
    assert size(cut.inside.dS_ghost) == exactly(2**0.5 / 8)
    forms = (1 * cut.inside.dx, 1 * cut.dGamma, 1 * cut.inside.ds)
    assert [rate(form, cut.phi) for form in forms] == exactly([-0.1, -(2**0.5), -2])


@pytest.mark.mpi3
def test_more_ranks_than_the_mesh_can_fill():
    cut = cut_box(lambda x: x[0] - 0.3, 1, 1)
    measures = (cut.inside.dx, cut.dGamma, cut.inside.ds, cut.inside.dS_ghost)
    assert [size(measure) for measure in measures] == exactly([0.3, 1, 1.6, 2**0.5])
    assert rate(1 * cut.inside.ds, cut.phi) == exactly(-2)


@pytest.mark.mpi3
@pytest.mark.parametrize("along", [0, 1])
@pytest.mark.parametrize("ghosts", [mesh.GhostMode.shared_facet, mesh.GhostMode.none])
def test_a_snake_is_isolated_only_beyond_a_break(along, ghosts):
    cut = cut_box(lambda x: 1, 16, 16, ghost_mode=ghosts)
    x = cut.phi.function_space.tabulate_dof_coordinates()
    i, j = np.rint(16 * x[:, [along, 1 - along]].T)
    cut.phi.x.array[(j % 4 == 0) | (i == np.where(j // 4 % 2 == 0, 16, 0))] = -1
    start = mesh.locate_entities(cut.mesh, 0, lambda x: np.isclose(x[0] + x[1], 0))
    isolated = cut.inside.isolated(start, dim=0)
    assert cutshape.assemble_scalar(isolated * cut.inside.dx) == 0

    cut.phi.x.array[(i == 8) & (j == 8)] = 1
    cut.update()
    far = (cut.phi.x.array < 0) & ((j > 8) | ((j == 8) & (i > 8)))
    marked = isolated.x.array[isolated.function_space.dofmap.list[:, 0]]
    np.testing.assert_array_equal(marked, far[cut.phi.function_space.dofmap.list].any(axis=1))


@pytest.mark.mpi
def test_a_mesh_without_ghost_cells_is_right_or_refused():
    cut = cut_box(lambda x: x[0] - 0.3, 4, 4, ghost_mode=mesh.GhostMode.none)
    assert [size(m) for m in (cut.inside.dx, cut.dGamma, cut.inside.ds)] == exactly([0.3, 1, 1.6])
    assert rate(1 * cut.inside.ds, cut.phi) == exactly(-2)
    if cut.mesh.comm.size == 1:
        assert size(cut.inside.dS_ghost) == exactly(1.75 + 2**0.5)
    else:
        with pytest.raises(InputError, match=r"GhostMode\.shared_facet"):
            size(cut.inside.dS_ghost)


@pytest.mark.mpi3
def test_ghost_penalty_and_perimeter_gradient_match_those_on_one_rank():
    def compute(comm):
        cut = cut_box(shapes.ball((0.5, 0.5), 0.31), 19, 27, comm=comm)
        u = fem.Function(cut.phi.function_space)
        u.interpolate(lambda x: np.sin(3 * x[0]) * x[1] ** 2)
        jump = ufl.jump(ufl.grad(u), ufl.FacetNormal(cut.mesh))
        energy = cutshape.assemble_scalar(jump**2 * cut.inside.dS_ghost)
        i, j = np.rint(u.function_space.tabulate_dof_coordinates()[:, :2] * (19, 27)).T
        gradient = cutshape.Functional(1 * cut.dGamma).gradient(cut.phi)
        return energy, (28 * i + j).astype(int), gradient.array

    energy, numbers, gradient = compute(MPI.COMM_WORLD)
    serial_energy, serial_numbers, serial_gradient = compute(MPI.COMM_SELF)
    assert energy == exactly(serial_energy)
    assert gradient == exactly(serial_gradient[np.argsort(serial_numbers)][numbers])


def test_hundreds_of_meshes_do_not_use_up_the_communicators():
    cuts = weakref.WeakSet()
    for _ in range(300):
        cut = cut_box(lambda x: x[0] - 0.3, 1, 1)
        assert rate(1 * cut.inside.dx, cut.phi) == exactly(-1)
        cuts.add(cut)
        assert len(cuts) < 64


def resident_bytes():
    gc.collect()
    return 4096 * int(Path("/proc/self/statm").read_text().split()[1])


@pytest.mark.mpi
@pytest.mark.skipif(sys.platform != "linux", reason="reads the memory in use from /proc")
def test_thousands_of_evaluations_compile_nothing_and_leak_nothing():
    """MPICH has 2,048 communicators, so losing one in each evaluation would be fatal."""
    cut = cut_box(lambda x: x[0] - 0.5, 8, 8)
    x = cut.phi.function_space.tabulate_dof_coordinates()[:, 0]
    area, compiled = cutshape.Functional(1 * cut.inside.dx), []

    def listen(event, duration, **_):
        compiled.extend([event] * ("compile" in event))

    def evaluate(positions):
        for position in positions:
            cut.phi.x.array[:] = x - position
            assert area.value() == exactly(position)
            assert np.isfinite(area.gradient(cut.phi).array).all()

    evaluate([0.51])
    forms = timing.counts["compiled forms"]
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        positions = np.random.default_rng(0).uniform(0, 1, 2500)
        evaluate(positions[:500])
        before = resident_bytes()
        evaluate(positions[500:])
        assert resident_bytes() - before < 4e6
        assert (timing.counts["compiled forms"], compiled) == (forms, [])
        jax.jit(lambda value: value + 1)(0.0)
        assert compiled, "the listener must hear a compilation"
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)

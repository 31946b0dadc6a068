"""Minimising and bounding the greatest of several functionals."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import blob, objectives, rectangle, steps

import cutshape
from cutshape import Constraint, Functional, Optimiser, maximum, physics, shapes
from cutshape.levelset import NodalUpdate, Redistance


def two_blobs():
    """The areas A and the perimeters P of a blob on the left and of one on the right."""

    def start(x):
        left = np.hypot(x[0] - 0.5, 1.3 * (x[1] - 0.5)) - 0.3
        return np.minimum(left, np.hypot(x[0] - 1.5, x[1] - 0.5) - 0.2)

    p = blob(rectangle(40, 20, 2.0, 1.0), start)
    left = ufl.conditional(ufl.SpatialCoordinate(p.cut.mesh)[0] < 1, 1, 0)
    p.A, p.P = (
        [Functional(side * measure) for side in (left, 1 - left)]
        for measure in (p.cut.inside.dx, p.cut.dGamma)
    )
    return p


SMALL = np.pi * (3 / (2 * np.pi * (1 + np.sqrt(2)))) ** 2
"""The lesser of two discs whose areas are as 1 to 2, and whose perimeters add up to 3."""
DISCS = {
    "scaled, with idle terms": (
        lambda p: 1e-6 * maximum(-2 * p.A[0], -p.A[1], -p.area, -10) + 1,
        lambda p: [Constraint(p.perimeter, equals=3)],
        [SMALL, 2 * SMALL],
    ),
    "within other functions": (
        lambda p: cutshape.log(maximum(0.5 / p.A[0], 1 / p.A[1]) ** 2),
        lambda p: [Constraint(p.perimeter, upper=3)],
        [SMALL, 2 * SMALL],
    ),
    "a minimum from below": (
        lambda p: p.perimeter,
        lambda p: [Constraint(-maximum(-2 * p.A[0], -p.A[1]), lower=2 * SMALL)],
        [SMALL, 2 * SMALL],
    ),
    "an equality": (
        lambda p: -p.area,
        lambda p: [Constraint(maximum(1.5 * p.P[0], p.P[1]), equals=1.8)],
        [1.2**2 / (4 * np.pi), 1.8**2 / (4 * np.pi)],
    ),
    "exact penalties": (
        lambda p: p.perimeter + 20 * abs(p.A[0] - 0.15) + 20 * abs(p.A[1] - 0.25),
        lambda p: [],
        [0.15, 0.25],
    ),
}


@pytest.mark.parametrize("name", DISCS)
def test_two_blobs_become_the_discs_at_which_the_terms_tie(name):
    objective, constraints, areas = DISCS[name]
    p = two_blobs()
    result = Optimiser(objective(p), p.phi, constraints=constraints(p), check=False).run()
    assert result.converged
    assert result.objective == objective(p).value()
    assert [area.value() for area in p.A] == pytest.approx(areas, rel=5e-3)


def test_the_augmented_lagrangian_balances_the_terms_too():
    objective, constraints, areas = DISCS["within other functions"]
    p, parts = two_blobs(), {"motion": NodalUpdate(), "reinitialisation": Redistance()}
    options = {"method": cutshape.AugmentedLagrangian(step=0.2, **parts), "check": False}
    assert Optimiser(objective(p), p.phi, constraints=constraints(p), **options).run().converged
    assert [area.value() for area in p.A] == pytest.approx(areas, rel=1e-2)


def two_bars():
    """Two conductors of unit length, each with a unit flux and a compliance of 1 / its area.

    The second counts twice, so both terms are 8 at best if the area is 1 / 8 + 2 / 8.
    """
    msh = rectangle(24, 48)
    phi = cutshape.level_set(msh)
    V, solid = phi.function_space, cutshape.Cut(phi).inside
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    wall = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] < 1e-9)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, wall), V)
    a = physics.heat_conduction(u, v, solid, anchors=wall)
    pads, terms = [shapes.box([0.95, 0.125], [1, 0.25]), shapes.box([0.95, 0.625], [1, 0.875])], []
    for factor, pad in enumerate(pads, 1):
        tags = mesh.meshtags(msh, 1, mesh.locate_entities_boundary(msh, 1, pad.contains), 1)
        L = fem.Constant(msh, 8 / factor) * v * ufl.ds(1, subdomain_data=tags)
        state = cutshape.LinearProblem(a, L, bcs=[bc])
        terms.append(factor * Functional(ufl.action(L, state.u), problems=[state]))
    options = {"keep_solid": shapes.union(*pads), "keep_void": lambda x: abs(x[1] - 0.45) < 0.04}
    return SimpleNamespace(phi=phi, terms=terms, area=Functional(1 * solid.dx), options=options)


@pytest.mark.mpi
def test_both_stages_reach_the_least_worst_compliance_across_a_resume(folder):
    def optimiser(p):
        options = p.options | {"output": folder, "resume": True}
        bound = Constraint(p.area, upper=3 / 8)
        return Optimiser(maximum(*p.terms), p.phi, constraints=[bound], **options)

    steps(optimiser(two_bars()), 5)
    result = optimiser(p := two_bars()).run()
    assert result.converged and result.check.agrees
    assert [term.value() for term in p.terms] == pytest.approx([8, 8], rel=5e-3)
    assert [r for r in result.history if r.stage == "layout"][-1].objective < 1.2 * 8


def test_a_bound_on_a_maximum_takes_the_steps_of_separate_bounds():
    results = []
    for joined in (True, False):
        p = two_bars()
        bounds = [Constraint(J, upper=8) for J in ([maximum(*p.terms)] if joined else p.terms)]
        results.append(Optimiser(p.area, p.phi, constraints=bounds, check=False, **p.options).run())
    assert objectives(results[0]) == pytest.approx(objectives(results[1]), rel=1e-9)
    assert results[0].converged and results[0].objective == pytest.approx(3 / 8, rel=5e-3)
    assert results[0].constraints == pytest.approx([max(results[1].constraints)])


def test_a_run_resumes_with_another_term(folder, capsys):
    for more in ([], [0.0]):
        p = two_blobs()
        options = {"output": folder, "resume": True, "check": False}
        steps(Optimiser(maximum(p.perimeter, *more), p.phi, **options), 1)
    assert "the greatest of 2 terms" in capsys.readouterr().out


def test_too_many_combinations_of_terms_are_pointed_out():
    p = two_blobs()
    with pytest.warns(RuntimeWarning, match="over 64 combinations"):
        Optimiser(sum(abs(p.area - k / 10) for k in range(7)), p.phi)

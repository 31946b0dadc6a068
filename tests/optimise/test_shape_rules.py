"""Symmetry, casting and printing, on meshes with no symmetry, measured by rays through the STL."""

import numpy as np
import pytest
from bars import picture, too_narrow
from cases import within
from makeable import (
    drawn,
    loaded,
    lopsided,
    mirrored,
    rays,
    tapering,
    turned,
    undercut,
    unlike,
    unprinted,
)
from problems import METHODS, blob, nodal, roundest, steps

import cutshape
from cutshape import Optimiser, shapes
from cutshape.manufacturing import (
    Casting,
    Cyclic,
    Extrusion,
    MinGap,
    MinThickness,
    Mirror,
    Overhang,
)
from cutshape.optimise.density import Filter

SIZE, PIXEL = 0.05, 0.005
MIRROR, HALF_TURN = Mirror([1, 0.5], [0, 1]), Cyclic([1, 0.5], [0, 0, 1], 2)


def fault(phi, rule, pixel=PIXEL):
    """The share of a design's volume that breaks a rule."""
    match rule:
        case Mirror(point, normal):
            return unlike(phi, pixel, mirrored(point, normal))
        case Cyclic(point, _, count):
            return unlike(phi, pixel, turned(point, count))
        case Extrusion(direction):
            return tapering(phi, pixel, direction)
        case Casting(direction):
            return undercut(phi, pixel, direction)
        case Overhang(direction, angle):
            return unprinted(phi, pixel, direction, angle)


def allowed(rule):
    """A copy differs by the facets of the cut all along its interface, a wall only in places."""
    return 0.01 if isinstance(rule, Casting | Overhang) else 0.025


@pytest.fixture(scope="module")
def free():
    case = lopsided(2, SIZE)
    return Optimiser(**case, check=False).run().objective, case["phi"]


@pytest.mark.parametrize(
    ("rule", "price"),
    [
        (MIRROR, 1.2),
        (HALF_TURN, 1.6),
        pytest.param(Casting([1, 0]), 1.4, marks=pytest.mark.long),
        pytest.param(Overhang([0, 1]), 1.4, marks=[pytest.mark.mpi, pytest.mark.long]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_rule_holds_in_both_stages(free, rule, price):
    case = lopsided(2, SIZE)
    optimiser = Optimiser(**case, rules=[rule])
    assert steps(optimiser, 20)[-1].stage == "layout"
    assert fault(case["phi"], rule) < 2 * allowed(rule)
    result = optimiser.run()
    assert result.converged and result.check.agrees and result.constraints[0] <= 0.4
    assert 0.99 * free[0] < result.objective < price * free[0]
    assert fault(case["phi"], rule) < allowed(rule) and fault(free[1], rule) > 0.1


def test_an_extruded_cantilever_is_one_beam():
    """The whole area goes into the depth, 0.4. In plane strain, E is 1 / 0.91."""
    case = lopsided(2, SIZE)
    result = Optimiser(**case, rules=[Extrusion([1, 0])], check=False).run()
    assert result.converged and fault(case["phi"], Extrusion([1, 0])) < 0.01
    assert result.objective == pytest.approx(0.91 * 2**3 / (3 * 0.4**3 / 12), rel=0.15)


@pytest.mark.long
def test_rules_combine_with_least_sizes():
    case, rules = lopsided(2, 0.04), [MIRROR, Overhang([1, 0])]
    result = Optimiser(**case, rules=[*rules, MinThickness(0.1), MinGap(0.12)], check=False).run()
    assert result.converged
    assert all(fault(case["phi"], rule) < allowed(rule) for rule in rules)
    solid = picture(case["phi"], PIXEL)
    assert too_narrow(np.pad(solid, 1), 0.08, PIXEL) < 0.02
    void = ~np.pad(solid, 50)
    assert too_narrow(void, 0.1, PIXEL) * void.sum() < 0.02 * solid.sum()


@pytest.mark.parametrize(
    "rules",
    [
        pytest.param([Mirror([1, 0.5, 0], [0, 1, 0]), Casting([0, 0, 1])], marks=pytest.mark.mpi),
        [Extrusion([0, 0, 1]), Overhang([0, 1, 0], 50)],
    ],
    ids=["mirror-casting", "extrusion-overhang"],
)
@pytest.mark.long
def test_rules_hold_in_3d(rules):
    pad = within((1.2, 0.1, 0, 1.2, 0.35, 0.2))
    case = loaded(drawn(0.085, (1.2, 1, 0.35)), lambda x: x[0] < 1e-9, pad, [0.5, -1, 0.1], 0.55)
    result = Optimiser(**case, rules=rules, check=False).run()
    assert result.converged and result.constraints[0] <= 0.55
    assert all(fault(case["phi"], rule, 0.012) < allowed(rule) for rule in rules)


def test_a_kept_ring_around_a_bore_has_an_image_with_a_bore():
    msh, ring = drawn(SIZE, (2, 1), hole=(1.5, 0.5, 0.17)), shapes.ball([1.5, 0.5], 0.28)
    case, rule = loaded(msh, lambda x: x[0] < 1e-9, ring.contains, [0, -1]), Mirror([1, 0], [1, 0])
    assert Optimiser(**case | {"keep_solid": ring}, rules=[rule], check=False).run().converged
    assert fault(case["phi"], rule) < allowed(rule)


@pytest.mark.mpi
@pytest.mark.long
def test_a_wheel_repeats_around_its_axis_whatever_holds_it():
    def rim(x):
        return (np.hypot(x[0], x[1]) > 0.99) & (x[0] > 0.95)

    def hub(x):
        return np.hypot(x[0], x[1]) < 0.21

    case = loaded(drawn(0.06, hole=(0, 0, 0.2)), rim, hub, [1, 0.2], fraction=0.3)
    rules = [Cyclic([0, 0], [0, 0, 1], 3), Mirror([0, 0], [0, 1])]
    assert Optimiser(**case, rules=rules, check=False).run().converged
    assert all(fault(case["phi"], rule) < allowed(rule) for rule in rules)


@pytest.mark.parametrize("method", ["null_space", pytest.param("paper", marks=pytest.mark.long)])
def test_the_roundest_shape_under_a_mirror_lies_on_its_plane(method):
    p = blob(drawn(0.04, (1, 1)), shapes.box([0.2, 0.3], [0.7, 0.7]))
    rule = Mirror([0.5, 0.55], [1, -1])
    result = roundest(p, rules=[rule], method=METHODS[method], verbose=False).run()
    assert result.objective == pytest.approx(np.sqrt(4 * np.pi * 0.2), rel=0.01)
    assert fault(p.phi, rule) < allowed(rule)


@pytest.mark.parametrize(
    "rule",
    [MIRROR, HALF_TURN, Casting([1, 3]), Overhang([0, 1], 30), Overhang([1, 0])],
    ids=lambda value: type(value).__name__,
)
def test_a_start_of_ones_own_is_made_to_obey(rule):
    holes = shapes.ball([0.6, 0.62], 0.25), shapes.box([1.1, 0.15], [1.6, 0.6])
    case = lopsided(2, SIZE, start=shapes.difference(shapes.box([-1, -1], [3, 0.93]), *holes))
    assert fault(case["phi"], rule) > 0.025
    Optimiser(**case, rules=[rule], max_iterations=0, check=False).run()
    assert fault(case["phi"], rule) < allowed(rule)


@pytest.mark.long
def test_kept_solid_in_the_air_gets_a_prop():
    case, shelf = lopsided(2, SIZE, fraction=0.5), shapes.box([1.75, 0.85], [1.95, 1])
    case["keep_solid"] = [case["keep_solid"], shelf]
    assert Optimiser(**case, rules=[Overhang([0, 1])], check=False).run().converged
    seen = rays(case["phi"], PIXEL)
    assert seen.solid.flat[np.linalg.norm(seen.x - [1.85, 0.93], axis=-1).argmin()]
    assert fault(case["phi"], Overhang([0, 1])) < 0.01


@pytest.mark.parametrize("rule", [MIRROR, Casting([0, 1]), Overhang([0, 1])], ids=repr)
def test_a_rule_holds_around_a_hole_in_the_mesh(rule):
    msh = drawn(SIZE, (2, 1), hole=(0.9, 0.7, 0.17))
    case = loaded(msh, lambda x: x[0] < 1e-9, within((2, 0.4, 2, 0.6)), [0, -1], 0.45)
    Optimiser(**case, rules=[rule], layout=False, max_iterations=4, check=False).run()
    assert fault(case["phi"], rule) < allowed(rule)


def test_a_resumed_run_goes_on_alike_and_follows_a_new_rule(folder):
    whole, parted = lopsided(2, 0.08), lopsided(2, 0.08)
    rules = [MIRROR, Overhang([1, 0])]
    Optimiser(**whole, rules=rules, max_iterations=5, check=False).run()
    for count in (3, 5):
        options = {"max_iterations": count, "output": folder / "run", "resume": True}
        Optimiser(**parted, rules=rules, check=False, **options).run()
    assert nodal(parted["phi"]) == pytest.approx(nodal(whole["phi"]), abs=1e-6)

    options = {"output": folder / "blob", "resume": True, "verbose": False}
    p, rule = blob(), Mirror([0.4, 0], [1, 0])
    roundest(p, max_iterations=1, **options).run()
    roundest(p, max_iterations=1, rules=[rule], **options).run()
    assert fault(p.phi, rule) < allowed(rule)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("rules", "options", "reason"),
    [
        ([MIRROR, Mirror([1, 0.6], [0, 1])], {}, "repeats the design without end"),
        ([HALF_TURN, Cyclic([0.5, 0.5], [0, 0, 1], 3)], {}, "pass through one point"),
        ([Extrusion([1, 0]), Extrusion([1, 1])], {}, "contradict each other"),
        ([Extrusion([1, 0]), Cyclic([1, 0.5], [0, 0, 1], 4)], {}, "the same in every direction"),
        ([Mirror([0, 0], [0, 1])], {}, "Mirror.* contradicts keep_solid.*outside the mesh"),
        ([Mirror([1.7, 0], [1, 0])], {}, "contradicts a load or a support"),
        ([MIRROR], {"keep_void": shapes.box([1.7, 0.6], [2, 1])}, "contradicts keep_solid"),
        ([Extrusion([1, 0])], {"keep_void": shapes.ball([1, 0.25], 0.15)}, "holds kept void"),
        (
            [Casting([1, 0])],
            {
                "keep_solid": within((2, 0, 2, 1), (0, 0, 0, 1)),
                "keep_void": shapes.ball([1, 0.5], 0.2),
            },
            "Casting.* contradicts keep_solid.*crosses void",
        ),
        ([Overhang([0, 1])], {"keep_void": shapes.box([1, 0], [2, 0.07])}, "lowest plane"),
        ([Casting([1, 0])], {"keep_solid": within((2, 0, 2, 1), (0, 0, 0, 1))}, "cannot reach 0.4"),
        ([Casting([0, 0, 1])], {}, "out of the plane"),
        ([Cyclic([1, 0.5], [1, 0], 2)], {}, r"in 2D it is \(0, 0, 1\)"),
    ],
)
def test_rules_that_cannot_hold_are_refused(rules, options, reason):
    with pytest.raises(cutshape.InputError, match=reason):
        Optimiser(**lopsided(2, SIZE) | options, rules=rules).run()


@pytest.mark.parametrize(
    ("kind", "arguments", "reason"),
    [
        (Mirror, ([0, 0], [0, 0]), "normal of Mirror is zero"),
        (Mirror, (0.5, [0, 1]), "2 or 3 finite numbers"),
        (Casting, ("z",), "2 or 3 finite numbers"),
        (Extrusion, ([np.nan, 1],), "2 or 3 finite numbers"),
        (Cyclic, ([0, 0], [0, 0, 1], 2.5), "whole number"),
        (Cyclic, ([0, 0], [0, 0, 1], 1), "2 or more"),
        (Overhang, ([0, 1], np.pi / 4), "in degrees"),
        (Overhang, ([0, 1], 90), "in degrees"),
    ],
)
def test_bad_settings_are_refused(kind, arguments, reason):
    with pytest.raises(cutshape.InputError, match=reason):
        kind(*arguments)


def test_the_filter_is_linearised_where_it_is_asked_and_not_where_it_last_was():
    model = Optimiser(**lopsided(2, SIZE), rules=[Casting([1, 0])])._model
    smooth, random = Filter(model, model.h), np.random.default_rng(0)
    x, other, weights, way = (model.grid.shared(random.random(len(model.h))) for _ in range(4))
    way, smooth.leak = way * ~model.kept.any, 0.6
    slope = model.products(weights, smooth(x + 1e-6 * way) - smooth(x - 1e-6 * way)) / 2e-6
    for last, leak in ((x, 0.6), (other, 0.6), (x, 0.1)):
        smooth.leak = leak
        smooth(last)
        smooth.leak = 0.6
        (gradient,) = smooth.transposed(x, weights[None])
        assert model.products(gradient, way) == pytest.approx(slope, rel=1e-3)

"""From the user's rules to the shapers that enforce them, or to the reason why none can."""

from collections.abc import Iterable, Sequence

import numpy as np

from cutshape.errors import InputError
from cutshape.geometry.grid import Grid
from cutshape.manufacturing import Casting, Cyclic, Extrusion, Mirror, Overhang, Rule
from cutshape.quadrature.rules import Array
from cutshape.shaping import overhang, symmetry, tiling
from cutshape.shaping.casting import Cast
from cutshape.shaping.shaper import Shaper
from cutshape.shaping.voxels import Voxels

_PARALLEL = 1e-3
"""Unit vectors that differ by less are the same."""


def shapers(grid: Grid, rules: Sequence[Rule]) -> list[Shaper]:
    """Those of the rules of shape, in the order in which they act. Collective.

    A symmetric design obeys the images of its other rules too, so each direction is repeated.
    """
    repeats = [rule for rule in rules if isinstance(rule, Mirror | Cyclic)]
    name = _named(repeats)
    for repeat in repeats:
        tiling.check_motion(grid, repeat, _motion(grid, repeat))
    motions = symmetry.group(grid, [_motion(grid, rule) for rule in repeats], name)
    found: list[Shaper] = []

    def turned(rule: Extrusion | Casting | Overhang) -> list[Array]:
        directions = [m[:-1, :-1] @ _direction(grid, rule, rule.direction) for m in motions]
        tiling.check_directions(grid, rule, directions, along=isinstance(rule, Extrusion))
        return directions

    if extrusions := [rule for rule in rules if isinstance(rule, Extrusion)]:
        lines = _distinct((line for rule in extrusions for line in turned(rule)), signed=False)
        _, sizes, axes = np.linalg.svd(lines)
        free = axes[: np.count_nonzero(sizes > _PARALLEL)]
        if len(free) == grid.dim:
            raise InputError(
                f"{_named([*extrusions, *repeats])} contradict each other: together they make the "
                "design the same in every direction, so it would be all solid or all void."
            )
        lines = lines if len(free) == 1 else list(free)
        found += [symmetry.Extruded(_named(extrusions), Voxels(grid, line)) for line in lines]
    if len(motions) > 1:
        found.append(symmetry.Repeated(name, Voxels(grid, np.eye(grid.dim)[0]), motions))
    for rule in dict.fromkeys(rules):
        if isinstance(rule, Casting):
            for i, draw in enumerate(_distinct(turned(rule), signed=False)):
                found.append(Cast(_named([rule, *repeats] if i else [rule]), Voxels(grid, draw)))
    for rule in dict.fromkeys(rules):
        if isinstance(rule, Overhang):
            for i, up in enumerate(_distinct(turned(rule), signed=True)):
                voxels = Voxels(grid, up, overhang.slope(grid.dim, rule.angle))
                found.append(overhang.Printed(_named([rule, *repeats] if i else [rule]), voxels))
    return found


def _named(rules: Sequence[Rule]) -> str:
    return " with ".join(map(repr, rules))


def _motion(grid: Grid, rule: Mirror | Cyclic) -> Array:
    point = _fitted(grid, rule, rule.point)
    if isinstance(rule, Mirror):
        return symmetry.reflection(point, _direction(grid, rule, rule.normal))
    if len(rule.axis) < 3 or (grid.dim == 2 and any(rule.axis[:2])):
        raise InputError(f"The axis of {rule} needs three components, and in 2D it is (0, 0, 1).")
    axis = np.array(rule.axis) / np.linalg.norm(rule.axis)
    return symmetry.rotation(point, axis, 2 * np.pi / rule.count)


def _fitted(grid: Grid, rule: Rule, vector: Sequence[float]) -> Array:
    if len(vector) < grid.dim:
        raise InputError(f"{rule} has two coordinates, and the mesh has three.")
    return np.array(vector[: grid.dim])


def _direction(grid: Grid, rule: Rule, vector: Sequence[float]) -> Array:
    if any(vector[grid.dim :]):
        raise InputError(f"{rule} points out of the plane of the 2D mesh. Give it x and y alone.")
    return _fitted(grid, rule, vector) / float(np.linalg.norm(vector))


def _distinct(directions: Iterable[Array], signed: bool) -> list[Array]:
    found: list[Array] = []
    for new in directions:
        known = found if signed else [*found, *(-old for old in found)]
        if all(np.linalg.norm(new - old) > _PARALLEL for old in known):
            found.append(new)
    return found

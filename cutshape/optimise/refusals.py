"""Problems that cannot be optimised, found before the first step. Every function is collective."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl

from cutshape.derivatives.functional import Functional
from cutshape.errors import InputError
from cutshape.facade import core
from cutshape.geometry.domains import Selection, selection_of
from cutshape.geometry.periodic import Periodic
from cutshape.geometry.weights import Weights
from cutshape.levelset.cloud import Cloud
from cutshape.manufacturing import Rule
from cutshape.optimise.constraint import rows_of
from cutshape.optimise.kept import Kept
from cutshape.optimise.model import Model
from cutshape.optimise.start import loaded
from cutshape.parallel import largest


def listed_rules(rules: Any) -> list[Rule | Periodic]:
    """One rule or several, as a list. Refuses anything else."""
    listed = list(rules) if isinstance(rules, Sequence) else [rules]
    if not all(isinstance(rule, Rule.__value__ | Periodic) for rule in listed):
        raise InputError(
            "rules must be a list of rules from cutshape.manufacturing, such as "
            f"[manufacturing.MinThickness(0.1)], or a cutshape.Periodic, not {rules!r:.60}."
        )
    return listed


def check_dependence(model: Model) -> None:
    """Refuse a functional that the design cannot change, and a level set that changes none.

    Also point out forgotten problems.
    """
    level_sets = model.design.functions
    for name, functional in zip(["The objective", *model.names], model.functionals, strict=True):
        integrals = core(functional).integrals
        for phi in level_sets:
            forgotten = [text for i in integrals for text in i.doubts.forgotten(phi, name)]
            try:
                if core(functional).reading(phi) or not any(
                    map(core(functional).reading, level_sets)
                ):
                    core(functional).depending_on(phi)
            except InputError as error:
                raise InputError(next(iter(forgotten), f"{name} cannot be used. {error}")) from None
            for integral in integrals:
                integral.doubts.of_problems(phi, name)
    for k, phi in enumerate(level_sets):
        if not any(core(functional).reading(phi) for functional in model.functionals):
            raise InputError(
                f"Neither the objective nor a constraint depends on level set {k} of the list. "
                "Pass the very functions that the cuts were made with."
            )


def out_of_reach(model: Model, kept: Kept, least: float = 0.0) -> str:
    """Which bound on a volume no design can meet, in words, if there is one.

    Args:
        model: The problem.
        kept: The kept regions.
        least: A volume that the solid cannot go below.
    """
    start = model.values.copy()
    extremes = np.where(kept.solid, -1e-30, 1.0), np.where(kept.void, 1e-30, -1.0)
    for name, constraint in zip(model.names, model.constraints, strict=True):
        functional, ends, volumes = constraint.functional, [], []
        read = sum(bool(core(functional).reading(phi)) for phi in model.design.functions)
        if read > 1 or not _is_volume(functional):
            continue
        try:
            for values in extremes:
                model.set(values)
                ends.append(core(functional).values())
                volumes.append(model.volume.value())
        finally:
            model.set(start)
        tagged = any(s.tags is not None for s in _selections(functional))
        first = 0.0 if tagged else np.clip((least - volumes[0]) / (np.ptp(volumes) or 1), 0, 1)
        shares = np.linspace(first, 1, 1001)
        with np.errstate(all="ignore"):
            reached = core(functional).combine(
                ends[0][:, None] + np.outer(ends[1] - ends[0], shares)
            )
        steps = np.diff(reached)
        if not np.isfinite(reached).all() or steps.min() < 0 < steps.max():
            continue
        for sign, bound, equal in rows_of(constraint):
            excess = sign * (reached - bound)
            if excess.min() > 0 or (equal and excess.max() < 0):
                lightest = "the least that holds together" if first else "only the kept solid"
                return (
                    f"{name} cannot reach {bound:.6g}: it is {reached[0]:.6g} with {lightest}, "
                    f"and {reached[-1]:.6g} with all but the kept void."
                )
    return ""


def least_volume(model: Model, thickness: float) -> float:
    """The volume of a ball, or of a bar from the furthest load to a support, of this thickness."""
    grid, length = model.grid, 2 / 3 * thickness
    reach = np.full(grid.num_vertices, np.linalg.norm(np.ptp(grid.box, axis=0)))
    for problem in model.problems:
        anchors = [mark.anchors for mark in problem.operator.isolated if mark.inside]
        if not anchors:
            continue
        unknowns = problem.unknowns
        load, held = loaded(problem, None), np.any(anchors, axis=0)
        supports = Cloud(grid, grid.points[held], reach)
        for field in (field for field in unknowns.fields if field.nodal):
            points = field.points[load[field.owned].any(axis=1)]
            distances = supports.nearest(points, np.full(len(points), reach.max(initial=0)))[0]
            length = max(length, largest(model.comm, distances[np.isfinite(distances)]))
    return length * (thickness if grid.dim == 2 else np.pi * thickness**2 / 4)


def _selections(functional: Functional) -> list[Selection]:
    terms = (term for integral in core(functional).integrals for term in integral.form.integrals())
    return [selection for term in terms if (selection := selection_of(term))]


def _is_volume(functional: Functional) -> bool:
    """Whether it is a function of one constant's integral over one part of a phase."""
    moving = [integral for integral in core(functional).integrals if integral.functions]
    if len(moving) != 1 or core(functional).problems or len(_selections(functional)) != 2:
        return False
    form = moving[0].form
    weights = all(type(c) is Weights and not c.rule.interface for c in form.coefficients())
    geometric = ufl.algorithms.extract_type(form, ufl.classes.GeometricQuantity)
    return weights and not geometric and len(form.coefficients()) == 1

"""The last defence: the final design on a finer mesh, and whether it still carries its load."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import ufl

from cutshape.errors import InputError, SolveError
from cutshape.geometry.domains import Domains
from cutshape.optimise.model import Model, Point
from cutshape.optimise.reanalysis import reanalyse
from cutshape.optimise.sizes import Sizes
from cutshape.parallel import anywhere, total
from cutshape.quadrature.rules import Array
from cutshape.solve.linear import LinearEquations
from cutshape.timing import timed

UNSUPPORTED = 0.25
"""The share of a load that a design may leave unsupported without complaint."""
_AGREEMENT, _BROKEN = 0.10, 0.05
"""By what share a value may differ from the reported one, and break a bound."""
_SLOW = 200_000
_MOST_CELLS = {1: 1_000_000, 2: 500_000}
"""The largest mesh that a check makes unasked, by its number of refinements."""


@dataclass(frozen=True)
class Check:
    """The final design on a finer mesh.

    Attributes:
        objective: Its objective there. NaN if it cannot be solved for.
        constraints: The value of the functional of each constraint.
        agrees: Whether every value is within 10% of the reported one, and no bound is broken by
            more than 5%.
        refinements: How many times every edge was halved.
        message: The outcome in words, with the likelier remedy if it does not agree.

    Example:
        >>> J = cutshape.Functional((x[0] - 0.3) * solid.dx)
        >>> check = cutshape.Optimiser(J, phi, check=True, verbose=False).run().check
        >>> check.agrees, check.refinements, round(check.objective, 3)
        (True, 2, -0.045)
    """

    objective: float
    constraints: list[float]
    agrees: bool
    refinements: int
    message: str = field(repr=False)


def affordable(model: Model, spent: float, converged: bool, asked: bool) -> int:
    """How many refinements are cheap beside the run. A converged design gets one if it is small.

    The run has ``spent`` the cost of so many solves on this mesh. A check that is asked for is as
    fine as the size of the mesh allows.
    """
    dim = model.grid.dim
    cells = model.design.base.mesh.topology.index_map(dim).size_global
    for refinements in (2, 1):
        growth = 2 ** (dim * refinements)
        solves = (2 if converged else 4) * growth
        cheap = asked or solves <= spent or (converged and refinements == 1)
        if cheap and growth * cells <= _MOST_CELLS[refinements]:
            return refinements
    return int(asked)


def notice(model: Model, refinements: int) -> list[str]:
    """A line to print before a check that is large enough to look like a hang."""
    sizes = (state.x.index_map.size_global * state.x.block_size for state in model.states)
    count = sum(sizes) * 2 ** (model.grid.dim * refinements)
    return [f"Checking the design, with up to {count:,} unknowns."] * (count > _SLOW)


@timed("check", nested=False)
def check(model: Model, sizes: Sizes, point: Point, refinements: int) -> Check | None:
    """Re-analyse the design that phi holds, or warn if the problem cannot move. Collective."""
    design = model.design
    design.base.plain.cache["check_refinements"] = refinements  # a fitted mesh follows it
    reported = np.append(point.objective, point.values)
    where = f"On a mesh refined {'once' if refinements == 1 else 'twice'}"
    try:
        true = np.array(reanalyse(model.functionals, design.functions, refinements=refinements))
    except SolveError as error:
        message = f"The result cannot be trusted. {where}, the design has no solution: {error}"
        return Check(np.nan, [np.nan] * len(point.values), False, refinements, message)
    except (InputError, NotImplementedError) as error:
        warnings.warn(f"The design was not checked. {error}", RuntimeWarning, stacklevel=6)
        return None

    # A value of zero has no share to be within, so it is measured by a tenth of a cell's motion.
    floor = 0.1 * np.array([model.per_cell(design.gradient(f)) for f in model.functionals])
    wrong = np.abs(true - reported) > _AGREEMENT * np.maximum(np.abs(reported), floor)
    missed = model.violation(model.sign * (true[1 + model.source] - model.bound))
    broken = missed > _BROKEN * np.maximum(np.abs(model.bound), floor[1 + model.source])
    names, agrees = ["the objective", *model.names], not (wrong.any() or broken.any())
    facts = [f"{names[i]} is {true[i]:.4g}, not {reported[i]:.4g}" for i in np.flatnonzero(wrong)]
    facts += [
        f"{names[1 + i]} is {true[1 + i]:.4g} against its bound of {bound:.4g}"
        for i, bound in zip(model.source[broken], model.bound[broken], strict=True)
    ]
    if agrees:
        values = ", ".join(
            f"{name} is {value:.6g}" for name, value in zip(names, true, strict=True)
        )
        message = f"The check agrees. {where}, {values}."
    else:
        unmet = model.violation(point.excess) > _BROKEN * np.abs(model.bound)
        remedy = "The run has not met its constraints." if not wrong.any() and unmet.any() else ""
        remedy = remedy or _remedy(model, sizes, point)
        message = f"The check does not agree. {where}, {'; '.join(dict.fromkeys(facts))}. {remedy}"
    return Check(float(true[0]), true[1:].tolist(), agrees, refinements, message)


def _remedy(model: Model, sizes: Sizes, point: Point) -> str:
    """Blame members and gaps at the scale of a cell, if the interface has many."""
    if sizes.locks:
        return (
            "P1 elements are too stiff in bending, which sets the eigenvalues of slender members: "
            "use elements of degree 2, or optimise on a finer mesh."
        )
    limits, comm = sizes.limits(point.phi), model.comm
    phases = limits.solid, limits.void
    areas, h = limits.solid.surface.samples.areas, limits.solid.surface.h
    near = [phase.member & (phase.width < 2 * phase.surface.h) for phase in phases]
    whole = total(comm, areas) or 1.0
    thin, narrow = (
        total(comm, phase.surface.samples.areas[found]) / whole
        for phase, found in zip(phases, near, strict=True)
    )
    if max(thin, narrow) < 0.05:
        return (
            "The mesh is probably too coarse for the state: optimise on a finer mesh, or use "
            "elements of degree 2."
        )
    size = 3 * total(comm, areas * h) / whole
    kind, rule = ("members", "MinThickness") if thin >= narrow else ("gaps", "MinGap")
    ways = [f"add manufacturing.{rule}({size:.2g}) to the rules"]
    if thin >= narrow:
        fits = size < np.ptp(model.design.base.box, axis=0).min() / 2
        ways = [*ways * bool(fits), "use elements of degree 2"]
    return (
        f"The likelier cause is {kind} under two cells across, along {max(thin, narrow):.0%} of "
        f"the interface: {', '.join(ways)}, or use a finer mesh."
    )


def unsupported(point: Point) -> str:
    """In words, if much of a load acts on solid that floats."""
    share = point.unsupported.max(initial=0)
    return f"{share:.0%} of a load is joined to no support" if share > UNSUPPORTED else ""


def tractions(model: Model) -> Array:
    """For each problem, the size of the load that the design can shed from the outer boundary."""
    sizes = np.zeros(len(model.problems))
    loadings = ((i, each) for i, p in enumerate(model.problems) for each in p.loadings())
    for i, problem in loadings:
        rows = problem.loads if isinstance(problem, LinearEquations) else problem.residual
        unknowns = problem.unknowns
        forms = [
            ufl.Form(
                [
                    term
                    for term in row.integrals_by_type("exterior_facet")
                    if isinstance(term.subdomain_data(), Domains)
                    and not set(ufl.Form([term]).coefficients()) & set(model.states)
                ]
            )
            for row in rows
        ]
        sizes[i] += total(model.comm, np.abs(unknowns.assemble(forms)[unknowns.owned]))
    return sizes


def lost_load(model: Model, before: Array) -> str:
    """In words, if the design that phi holds has shed most of its `tractions`, or has no load."""
    for problem, old, new in zip(model.problems, before, tractions(model), strict=True):
        if new < old / 2:
            return (
                f"the design has shed {1 - new / old:.0%} of the boundary load of {problem.name}; "
                "keep the loaded region solid with keep_solid"
            )
    if model.problems and not anywhere(model.comm, [f.x.array.any() for f in model.states]):
        return "the design carries no load: every state is zero. Check the loads and their tags"
    return ""

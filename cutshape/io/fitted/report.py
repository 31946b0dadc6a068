"""What a user is told of a fitted mesh."""

import re
from typing import NamedTuple

import numpy as np

from cutshape.geometry.level_set import place
from cutshape.io.fitted.groups import Group
from cutshape.io.fitted.outlines import pieces_of
from cutshape.io.fitted.quality import measures, standard
from cutshape.io.fitted.strata import Reals, Strata, edges_of
from cutshape.io.simplices import listing

_POOR_RATIO, _POOR_ANGLE = 0.1, {2: 12, 3: 6}
"""The radius ratio, and the angle in degrees, below which a cell is a sliver."""
_CHANGE = 0.01
"""By what share the volume, or the size of a group that the phase covers, may change."""
_UNNAMED = re.compile(r"(face|body)_\d+")


class Report(NamedTuple):
    summary: str
    notes: list[str]
    """What the user must be warned of."""


def reported(
    mesh: Strata, whole: Strata, exact: list[Reals], groups: list[Group], specks: int, by_gmsh: bool
) -> Report:
    """Compare a mesh with the phase.

    Args:
        mesh: The fitted mesh.
        whole: The background.
        exact: How much of each simplex of its parts lies in the phase.
        groups: The groups of both.
        specks: How many isolated specks were dropped.
        by_gmsh: Whether Gmsh made the cells.
    """
    ratios, angles = standard(mesh.points, mesh.top)
    cells, angle, measure = (
        ("triangles", "angle", "area")
        if mesh.dim == 2
        else ("tetrahedra", "dihedral angle", "volume")
    )
    made = [measures(mesh.points, part.rows) for part in mesh.parts]
    change = made[-1].sum() / exact[-1].sum() - 1
    edges = edges_of(mesh.top)
    piece = pieces_of(mesh.top)
    pieces = piece.max() + 1
    summary = (
        f"{len(ratios):,} {cells}{f' in {pieces} pieces' * int(pieces > 1)}, with a median edge of "
        f"{np.median(mesh.lengths(edges)):.3g}. The worst radius ratio is {ratios.min():.2f}, the "
        f"least {angle} {angles.min():.1f} degrees, and the {measure} differs by {change:+.2%}."
    )
    if specks:
        summary += f" Isolated specks smaller than a cell were left out: {specks}."
    if not by_gmsh:
        summary += " Gmsh could not fill its surface, so the cut cells were remeshed in place."
    notes = []
    held = [
        mesh.parts[g.dim].rows[g.within(mesh.parts)].ravel() for g in groups if g.dim < mesh.dim
    ]
    if held and pieces > 1:
        touched = piece[mesh.marked(np.concatenate(held))[mesh.top].any(axis=1)]
        if len(isolated := np.setdiff1d(piece, touched)):
            at = mesh.points[mesh.top[np.argmax(piece == isolated[0]), 0]]
            notes.append(
                f"No group touches {len(isolated)} of its {pieces} pieces, such as one at "
                f"{place(at)}. A solver needs a support on each piece."
            )
    if (poor := (ratios < _POOR_RATIO) | (angles < _POOR_ANGLE[mesh.dim])).any():
        worst = mesh.points[mesh.top[np.argmin(ratios)]].mean(axis=0)
        notes.append(
            f"It has {poor.sum():,} poor {cells}. The worst, at {place(worst)}, has a radius ratio "
            f"of {ratios.min():.2g}. The part or a group is very thin or sharp there: try a "
            "smaller size."
        )
    if abs(change) > _CHANGE:
        notes.append(
            f"Its {measure} differs from that of the phase by {change:+.1%}, since the design has "
            "parts that are much thinner than a cell. Pass a smaller size."
        )
    return Report(summary, notes + _of_groups(mesh, whole, made, exact, groups))


def _of_groups(
    mesh: Strata, whole: Strata, made: list[Reals], exact: list[Reals], groups: list[Group]
) -> list[str]:
    full = [measures(whole.points, part.rows) for part in whole.parts]
    missing, changed = [], []
    for group in groups:
        k, old = group.dim, group.within(whole.parts)
        now, before = made[k][group.within(mesh.parts)].sum(), exact[k][old].sum()
        covered = before > 0.9 * full[k][old].sum()
        if not now and (covered or not _UNNAMED.fullmatch(group.name)):
            missing.append(repr(group.name))
        elif covered and abs(now / before - 1) > _CHANGE:
            changed.append(f"{group.name!r} by {now / before - 1:+.1%}")
    notes = [
        f"The design does not reach {listing(missing)}, so the file has no such group."
    ] * bool(missing)
    if changed:
        notes.append(
            f"The size of a group has changed: {listing(changed)}. Keep a thicker layer of solid "
            "on it, or pass a smaller size."
        )
    return notes

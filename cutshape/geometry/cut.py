"""A mesh cut by a level set, and the two phases."""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from cutshape.errors import InputError
from cutshape.facade import Facade, core
from cutshape.geometry.degree import check_degree
from cutshape.geometry.fields import normal_of
from cutshape.geometry.measures import Measure
from cutshape.geometry.overlap import Overlap
from cutshape.geometry.regions import Regions
from cutshape.geometry.source import SingleCut
from cutshape.geometry.subcells import Quadrature, subcell_rule
from cutshape.geometry.subdomain import Subdomain


class Cut(Facade[SingleCut]):
    r"""The mesh of a P1 function ``phi``, cut along its zero level.

    It divides the mesh :math:`D` into :math:`\Omega = \{\phi < 0\}` and the rest. Between them lies
    the interface :math:`\Gamma`, with the normal :math:`n = \nabla\phi / |\nabla\phi|`.

    Forms written with the measures of a cut follow ``phi`` as it changes. Creating a cut,
    writing such forms and reading cell lists are collective.

    Attributes:
        phi: The level set.
        mesh: The background mesh.
        inside: The phase where phi < 0.
        outside: The phase where phi >= 0.
        dGamma: The measure of the interface. ``dGamma(within=phase)`` is its part in a phase.
        normal: The unit normal of the interface, out of ``inside``.

    Example:
        >>> cut = cutshape.Cut(cutshape.level_set(msh, lambda x: x[1] - 0.3))
        >>> integral(1 * cut.inside.dx), integral(1 * cut.outside.dx)
        (0.3, 0.7)
        >>> integral(cut.normal[1] * cut.dGamma)
        1.0
    """

    def __init__(self, phi: fem.Function) -> None:
        super().__init__(cut := SingleCut(phi))
        cut.cache[Cut] = self
        self.phi, self.mesh, self.normal = phi, cut.mesh, normal_of(cut)
        self.dGamma = Measure(cut, "dGamma")
        self.inside = phase_of(Subdomain(cut, True))
        self.outside = phase_of(Subdomain(cut, False))

    @property
    def cut_cells(self) -> NDArray[np.int32]:
        """The owned cells with vertices in both phases."""
        core(self).follow()
        return core(self).state.cut.copy()

    def update(self) -> None:
        """Catch up with ``phi``. Needed only before handing a form straight to DOLFINx.

        Example:
            >>> compiled = cutshape.form(1 * solid.dx)
            >>> phi.x.array[:] -= 0.01
            >>> cut.update()
            >>> round(msh.comm.allreduce(fem.assemble_scalar(compiled)), 6)
            0.61
        """
        for source in (core(self), *core(self).overlaps.values()):
            source.catch_up()


class Phase(Facade[Subdomain]):
    r"""One side :math:`\Omega` of a `Cut`. Get it as ``cut.inside`` or ``cut.outside``.

    ``phase_a & phase_b`` is the common part :math:`\Omega_a \cap \Omega_b`, and a phase itself.
    A cell is *active* if a part of it lies in the phase. Collective.

    Attributes:
        dx: The measure of the phase.
        ds: The measure of its part of the outer boundary.
        dS: The measure of its part of the interior facets.
        dS_ghost: Whole facets between two active cells, at least one of them cut.
        dS_active: Whole facets between two active cells.

    Example:
        >>> low = cutshape.Cut(cutshape.level_set(msh, lambda x: x[1] - 0.2)).inside
        >>> integral(1 * (solid & low).dx), integral(1 * solid.ds)
        (0.12, 2.2)
    """

    def __init__(self, subdomain: Subdomain) -> None:
        super().__init__(subdomain)
        source, inside = subdomain.source, subdomain.inside
        self.dx = Measure(source, "dx", inside)
        self.ds = Measure(source, "ds", inside)
        self.dS = Measure(source, "dS", inside)
        self.dS_ghost = Measure(source, "dS_ghost", inside)
        self.dS_active = Measure(source, "dS_active", inside)

    def __and__(self, other: Phase) -> Phase:
        if not isinstance(other, Phase):
            raise InputError(
                f"& joins two phases, such as cut.inside, not a phase and {type(other).__name__}. "
                "Before a measure, it needs brackets: f * (phase_a & phase_b).dx."
            )
        return phase_of(Subdomain.common((*core(self).sides, *core(other).sides)))

    __rand__ = __and__

    @property
    def cut(self) -> Cut:
        """The cut that this phase belongs to, unless it is the common part of several."""
        source = core(self).source
        if not isinstance(source, SingleCut):
            raise InputError(
                "The common part of phases has several cuts, and so no one cut or normal. Take "
                "each cut.dGamma(within=phase) with its own cut.normal, which points out of "
                "cut.inside."
            )
        return cut_of(source)

    @property
    def normal(self) -> Any:
        """The unit normal of the interface, out of this phase, if it has one cut."""
        return self.cut.normal if core(self).inside else -self.cut.normal

    @property
    def active_cells(self) -> NDArray[np.int32]:
        """The owned cells with a part in this phase."""
        source = core(self).source
        source.follow()
        return source.state.owned(source.state.active(core(self).inside))

    def isolated(self, anchors: Regions | ArrayLike, dim: int | None = None) -> fem.Function:
        r"""A DG0 function :math:`\psi`: 1 on the pieces of this phase that touch no anchor, else 0.

        It follows the cut, as the measures do. Collective.

        Args:
            anchors: What holds the phase in place: a region, a list of regions, or local indices.
            dim: The dimension of the entities that the indices name; facets by default.

        Example:
            >>> strips = cutshape.Cut(cutshape.level_set(msh, lambda x: 0.2 - abs(x[0] - 0.5)))
            >>> integral(strips.inside.isolated(wall) * strips.inside.dx)  # the right one
            0.3
        """
        return core(self).marked(anchors, dim, "mark")

    def quadrature(self, degree: int) -> Quadrature:
        r"""Points inside this phase, their weights and their cells, on this rank. Collective.

        :math:`\int_\Omega f = \sum_q w_q f(x_q)`, with the sum taken over all ranks.

        Args:
            degree: Polynomials up to this degree are integrated exactly.

        Example:
            >>> rule = solid.quadrature(1)
            >>> round(msh.comm.allreduce(float(rule.weights @ rule.points[:, 0])), 6)
            0.18
        """
        source = core(self).source
        check_degree(degree, source.grid.dim)
        source.follow()
        if isinstance(source, Overlap):
            return source.state.quadrature(int(degree))
        return subcell_rule(source.cuts[0].state, core(self).inside, int(degree))


def cut_of(cut: SingleCut) -> Cut:
    """The user's view of a cut."""
    result: Cut = cut.cache[Cut]
    return result


def phase_of(subdomain: Subdomain) -> Phase:
    """The user's view of a phase, made once."""
    return subdomain.source.cache.once((Phase, subdomain.inside), lambda: Phase(subdomain))


def walls_of(phase: Phase) -> list[tuple[Measure, Any]]:
    """Each interface that bounds a phase, and its outward normal. Collective."""
    sides = [phase_of(Subdomain(*side)) for side in core(phase).sides]
    return [(side.cut.dGamma(within=phase), side.normal) for side in sides]

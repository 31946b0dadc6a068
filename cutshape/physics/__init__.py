r"""UFL terms for elasticity, heat conduction and Stokes flow on a phase.

The defaults are those of Wegert et al. (2025), scaled so that a problem has the same solution in
any units. A field is a trial or test function, a function, or a part of a mixed one. A material is
a number, a ``fem.Constant`` or a scalar UFL expression. Functions that take a phase are collective.

In the formulae, :math:`\Omega` is the phase, :math:`\Gamma` its interface and :math:`n` the normal
out of it. :math:`h` is a cell's longest edge, or the mean of that beside a facet, and :math:`\ell`
the longest side of the mesh's bounding box. :math:`[\,\cdot\,]` is the jump across a facet, and
:math:`\psi` is `cutshape.Phase.isolated` for the ``anchors``.
"""

from cutshape.physics.flow import fluid_traction, stokes
from cutshape.physics.loads import force
from cutshape.physics.penalties import ghost_penalty, isolated_penalty, nitsche
from cutshape.physics.solids import elasticity, heat_conduction, lame, stress, von_mises

__all__ = [
    "elasticity",
    "fluid_traction",
    "force",
    "ghost_penalty",
    "heat_conduction",
    "isolated_penalty",
    "lame",
    "nitsche",
    "stokes",
    "stress",
    "von_mises",
]

"""Geometric integrals and their derivatives, against an independent library."""

import pytest
import references
import ufl
from boxes import count

import cutshape

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("name", references.NAMES)
def test_integrals_and_their_derivatives(name):
    case = references.load(name)
    cut, dim = cutshape.Cut(case.phi), case.mesh.topology.dim
    x, y, z = (*ufl.SpatialCoordinate(case.mesh), 0)[:3]
    moment = 1 + x**2 * y + 3 * y * z**2 - x**3
    field = ufl.as_vector([x * y, y**2, x * z][:dim])
    forms = {
        "volume_inside": 1 * cut.inside.dx,
        "volume_outside": 1 * cut.outside.dx,
        "interface_area": 1 * cut.dGamma,
        "moment_inside": moment * cut.inside.dx,
        "moment_interface": moment * cut.dGamma,
        "flux": ufl.dot(field, cut.normal) * cut.dGamma(degree=3),
        "normal_term": cut.normal[0] ** 2 * (1 + y) * cut.dGamma(degree=3),
        "boundary_inside": (1 + x * y) * cut.inside.ds(degree=3),
    }
    for key, form in forms.items():
        case.check(key, cutshape.Functional(form))

    assert count(cut, cut.cut_cells) == case.values["cut_cells"]
    facets = cutshape.assemble_scalar(1 / ufl.FacetArea(case.mesh)("+") * cut.inside.dS_ghost)
    case.check_value("ghost_facets_inside", facets)

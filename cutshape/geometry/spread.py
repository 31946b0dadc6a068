"""Integrals over the whole of a region, whatever the cut."""

import zlib

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices

from cutshape.errors import InputError
from cutshape.geometry.regions import Region, owned_by, owned_corners, sizes_of, tagged
from cutshape.parallel import anywhere, total


class Size(fem.Constant):
    """The length, area or volume of a region, or the number of its vertices. Collective."""

    def __init__(self, region: Region) -> None:
        super().__init__(region.mesh, 1.0)
        self._region, self._checksum = region, -1
        self.refresh()

    def refresh(self) -> None:
        """Catch up with the coordinates. Collective."""
        mesh = self._region.mesh
        checksum = zlib.crc32(mesh.geometry.x)
        if anywhere(mesh.comm, checksum != self._checksum):
            self.value = total(mesh.comm, sizes_of(owned_corners(self._region)))
            self._checksum = checksum


def measures_of(region: Region) -> list[ufl.Measure]:
    """UFL measures that together cover a region once. Collective."""
    mesh, topology = region.mesh, region.mesh.topology
    kinds = [{topology.dim: "cell", 0: "vertex"}.get(region.dim, "ridge")]
    if region.dim == topology.dim - 1:
        owned = owned_by(region)
        outer = np.isin(owned, exterior_facet_indices(topology))
        sides = np.diff(topology.connectivity(region.dim, topology.dim).offsets)[owned]
        if anywhere(mesh.comm, ~outer & (sides < 2)):
            raise InputError(
                "Interior facets between ranks need ghost cells, and this mesh has none. "
                "Load it with cutshape.read_mesh, or create it with GhostMode.shared_facet."
            )
        found = {"exterior_facet": outer, "interior_facet": ~outer}
        kinds = [kind for kind, some in found.items() if anywhere(mesh.comm, some)]
    tags, tag = tagged(region)
    return [ufl.Measure(kind, mesh, tag, None, tags) for kind in kinds]

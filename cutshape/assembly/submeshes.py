"""The entity maps of forms that read functions of a submesh.

A map is cached beside its submesh, so every form that is derived from the user's finds it.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import ufl
from dolfinx.mesh import EntityMap

from cutshape.caches import beside
from cutshape.errors import InputError

type EntityMaps = Sequence[EntityMap] | None


def keep_maps(forms: Any, entity_maps: EntityMaps) -> None:
    """Remember the maps of the submeshes of a form, or of nested lists of forms."""
    if entity_maps is None:
        return
    if not isinstance(entity_maps, Sequence) or not all(
        isinstance(given, EntityMap) for given in entity_maps
    ):
        raise InputError("entity_maps must be a list of the maps that create_submesh returns.")
    for domain in _domains(forms):
        for given in entity_maps:
            if given.sub_topology._cpp_object is domain.ufl_cargo().topology:
                beside(domain)[EntityMap] = given._cpp_object


def maps_of(form: ufl.Form) -> list[Any]:
    """The compiled map between a form's own mesh and each other mesh that it reads."""
    own, result = form.ufl_domains()[0], []
    for other in dict.fromkeys(domain for domain in _domains(form) if domain != own):
        for sub, whole in ((other, own), (own, other)):
            known = beside(sub).get(EntityMap)
            if known is not None and known.topology is whole.ufl_cargo().topology:
                result.append(known)
                break
        else:
            raise InputError(
                "A form holds a function of another mesh than that of its measure. For a "
                "submesh, pass the map that dolfinx.mesh.create_submesh returns, as "
                "entity_maps=[...]. Otherwise interpolate the function to the form's mesh."
            )
    return result


def _domains(forms: Any) -> Iterator[ufl.Mesh]:
    if isinstance(forms, ufl.Form):
        yield from forms.ufl_domains()
        for function in (*forms.coefficients(), *forms.arguments()):
            yield function.ufl_function_space().ufl_domain()
    elif isinstance(forms, list | tuple):
        for form in forms:
            yield from _domains(form)

"""The reference, from `__all__` and the docstrings. A public name in the manual links to it."""

import inspect
import re
from pathlib import Path

from docutils import nodes
from sphinx.addnodes import desc_signature
from sphinx.util.nodes import make_refnode

import cutshape
from cutshape.geometry.measures import Measure
from cutshape.geometry.regions import Region
from cutshape.io.mesh_data import MeshData
from cutshape.optimise.check import Check

FOLDER = Path(__file__).parents[1] / "reference"
TOPICS = {
    "geometry": ("Level sets, phases and regions", "geometry"),
    "problems": ("Forms and problems", "solve eigen transient assembly"),
    "functionals": ("Functionals", "derivatives"),
    "optimisation": ("Optimisation", "optimiser constraint history check reanalysis"),
    "methods": ("Methods", "null_space augmented method state iterate"),
    "files": ("Files and pictures", "io checkpoint"),
    "errors": ("Errors", "errors"),
}
"""For each page of `cutshape` itself, a title and the packages or files whose names it has."""
RETURNED = (Measure, Region, MeshData, Check)
"""Users get these from other calls, and never make one."""
MADE_FOR_USERS = (*RETURNED, cutshape.Phase, cutshape.Iterate, cutshape.Iteration, cutshape.Result)
OWN = "These names are in ``cutshape``, but for classes that only other calls make."
START = "The examples start from :doc:`these names </api>`."


def entry(name, item):
    """The directive that documents an object."""
    if not inspect.isclass(item):
        return f".. autofunction:: {name}"
    lines = [f".. autoclass:: {name}{'()' * (item in MADE_FOR_USERS)}"]
    if not issubclass(item, BaseException):
        own = (k for k in item.__mro__ if k.__module__.startswith("cutshape"))
        shown = {
            member: value
            for kind in reversed(list(own))
            for member, value in vars(kind).items()
            if (inspect.isfunction(value) or isinstance(value, property))
            and (member == "__call__" or not member.startswith("_"))
        }
        if members := [member for member, value in shown.items() if value.__doc__]:
            lines.append(f"   :members: {', '.join(members)}")
            lines += ["   :special-members: __call__"] * ("__call__" in members)
    return "\n".join(lines)


def write_page(page, title, introduction, items):
    summary = ".. autosummary::\n   :nosignatures:\n\n" + "\n".join(f"   ~{n}" for n in items)
    entries = [entry(name, item) for name, item in items.items()]
    parts = [
        f"{title}\n{'=' * len(title)}",
        introduction,
        ".. currentmodule:: None",
        START,
        summary,
        *entries,
    ]
    (FOLDER / f"{page}.rst").write_text("\n\n".join(parts) + "\n")


def write_pages(app):
    FOLDER.mkdir(exist_ok=True)
    for old in FOLDER.iterdir():
        old.unlink()
    public = {f"cutshape.{name}": getattr(cutshape, name) for name in cutshape.__all__}
    modules = {name: public.pop(name) for name in list(public) if inspect.ismodule(public[name])}
    public |= {f"{kind.__module__}.{kind.__name__}": kind for kind in RETURNED}
    for number, (page, (title, places)) in enumerate(TOPICS.items()):
        homes = {name: item.__module__.split(".") for name, item in public.items()}
        names = [name for place in places.split() for name in public if place in homes[name]]
        write_page(f"{number}-{page}", title, OWN, {name: public.pop(name) for name in names})
    assert not public, f"No page of the reference has {list(public)}."
    for name, module in modules.items():
        items = {f"{name}.{own}": getattr(module, own) for own in module.__all__}
        write_page(name.removeprefix("cutshape."), name, f".. automodule:: {name}", items)


def link(app, page, target, content):
    """A link to the one documented object whose name ends in ``target``, or else None."""
    objects = app.env.domains["py"].objects
    found = [n for n in objects if f".{n}".endswith(f".{target}") and not objects[n].aliased]
    found = [n for n in found if n.count(".") == min(other.count(".") for other in found)]
    if len(found) != 1:
        return None
    place = objects[found[0]]
    return make_refnode(app.builder, page, place.docname, place.node_id, content, found[0])


def link_short_name(app, env, node, content):
    if node["refdomain"] == "py":
        return link(app, node.get("refdoc", env.docname), node["reftarget"], content)
    return None


def link_code(app, doctree, page):
    """Link code that is a public class, or a call or a dotted name of something public."""
    for node in list(doctree.findall(nodes.literal)):
        match = re.fullmatch(r"([\w.]+)(\(.*\))?", node.astext())
        plain = not isinstance(node.parent, nodes.reference | nodes.title | desc_signature)
        if plain and match and (match[2] or re.search(r"^[A-Z]\w\w|[._]", match[1])):
            linked = link(app, page, match[1], node.deepcopy())
            if linked is not None:
                node.replace_self(linked)


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("missing-reference", link_short_name)
    app.connect("doctree-resolved", link_code)

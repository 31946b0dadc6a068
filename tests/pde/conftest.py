"""Let the meshes of finished tests go."""

import gc

import pytest
from ufl.corealg.dag_traverser import DAGTraverser


def _family(kind):
    yield kind
    for child in kind.__subclasses__():
        yield from _family(child)


@pytest.fixture(autouse=True, scope="module")
def _release_meshes():
    """In Python 3.13.0, `functools.singledispatchmethod` keeps alive every object that used it.

    UFL's algorithms use it, so each form keeps its mesh, and MPICH runs out of communicators
    after some 170 meshes.
    """
    yield
    for kind in _family(DAGTraverser):
        for member in vars(kind).values():
            if cache := getattr(member, "_method_cache", None):
                cache.clear()
    gc.collect()

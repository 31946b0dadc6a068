"""The examples in the docstrings, each from the names that the package's own sets up."""

import doctest
import inspect
from importlib import import_module
from pathlib import Path

import pytest

import cutshape
from cutshape.geometry.measures import Measure
from cutshape.geometry.regions import Region
from cutshape.io.mesh_data import MeshData
from cutshape.optimise.check import Check

ROOT = Path(cutshape.__file__).parent


def examples():
    for path in sorted(ROOT.rglob("*.py")):
        if ">>>" in path.read_text() and path != ROOT / "__init__.py":
            module = import_module(".".join(path.relative_to(ROOT.parent).with_suffix("").parts))
            yield from (test for test in doctest.DocTestFinder().find(module) if test.examples)


def public():
    found = [getattr(cutshape, name) for name in cutshape.__all__]
    for module in [item for item in found if inspect.ismodule(item)]:
        found += [getattr(module, name) for name in module.__all__]
    return [item for item in found if callable(item)]


def run(test, names):
    report = []
    test.globs = names
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    result = runner.run(test, out=report.append, clear_globs=False)
    assert not result.failed, "".join(report)


@pytest.mark.parametrize("test", list(examples()), ids=lambda test: test.name)
def test_an_example_prints_what_it_shows(test, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    run(doctest.DocTestParser().get_doctest(cutshape.__doc__, {}, "cutshape", None, 0), names)
    assert any(example.want for example in test.examples)
    run(test, names)


def test_every_public_callable_has_an_example():
    items = [*public(), Measure, Region, MeshData.region, Check]
    for kind in filter(inspect.isclass, list(items)):
        members = inspect.getmembers(kind, inspect.isfunction)
        items += [member for name, member in members if not name.startswith("_")]
    assert [item.__qualname__ for item in items if ">>>" not in (inspect.getdoc(item) or "")] == []

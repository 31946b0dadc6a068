"""Private names stay in their file. Lint sees the other uses, but not those through `self`."""

import ast
from importlib import import_module
from pathlib import Path

import cutshape

ROOT = Path(cutshape.__file__).parent
TREES = {path: ast.parse(path.read_text()) for path in ROOT.rglob("*.py")}


def is_private(name):
    return name.startswith("_") and not name.endswith("_")


def members(kind):
    """The private names that a class defines, or uses on itself."""
    names = {node.name for node in kind.body if isinstance(node, ast.FunctionDef)}
    for node in kind.body:
        targets = [node.target] if isinstance(node, ast.AnnAssign) else getattr(node, "targets", [])
        names |= {target.id for target in targets if isinstance(target, ast.Name)}
    for node in ast.walk(kind):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("self", "super()"):
            names.add(node.attr)
    return set(filter(is_private, names))


def test_no_file_imports_a_private_name():
    imports = [
        n for tree in TREES.values() for n in ast.walk(tree) if isinstance(n, ast.ImportFrom)
    ]
    names = [f"{node.module}.{alias.name}" for node in imports for alias in node.names]
    assert len(names) > 1000
    assert [name for name in names if any(map(is_private, name.split(".")))] == []


def test_no_class_shares_a_private_name_with_a_base_in_another_file():
    classes = {
        (".".join(path.relative_to(ROOT.parent).with_suffix("").parts), node.name): node
        for path, tree in TREES.items()
        for node in tree.body
        if isinstance(node, ast.ClassDef)
    }
    shared = []
    for (module, name), node in classes.items():
        for base in getattr(import_module(module), name).__mro__:
            key = base.__module__, base.__name__
            if base.__module__ != module and key in classes:
                shared += [(name, member) for member in members(node) & members(classes[key])]
    assert shared == []

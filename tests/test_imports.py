"""The package's files form no circle, and its folders keep out of each other's private names."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text("utf-8"))
    for path in (ROOT / "bayesfiber").rglob("*.py")
}


def imported(tree, modules):
    """Also within functions, and for types alone."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                yield f"{node.module}.{alias.name}" if f"{node.module}.{alias.name}" in modules else node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def check_circles(trees):
    graphlib.TopologicalSorter(
        {name: set(imported(tree, trees)) & set(trees) for name, tree in trees.items()}
    ).prepare()


def defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.id if isinstance(node, ast.Name) else node.attr


def trespasses(trees):
    owners = {}
    for module, tree in trees.items():
        for name in defined(tree):
            owners.setdefault(name, set()).add(tuple(module.split(".")[:2]))
    for module, tree in trees.items():
        folder = tuple(module.split(".")[:2])
        for node in ast.walk(tree):
            names = [node.attr] if isinstance(node, ast.Attribute) else []
            names += [alias.name for alias in node.names] if isinstance(node, ast.ImportFrom) else []
            for name in names:
                if name.startswith("_") and not name.endswith("__") and folder not in owners.get(name, {folder}):
                    yield module, name


def test_no_files_import_each_other():
    check_circles(TREES)


def test_no_folder_uses_a_private_name_of_another():
    assert list(trespasses(TREES)) == []


def test_both_faults_would_be_found():
    sources = {"p.a.x": "import p.b.y\ndef _own(): pass", "p.b.y": "if TYPE_CHECKING:\n    from p.a.x import _own"}
    trees = {name: ast.parse(source) for name, source in sources.items()}
    assert list(trespasses(trees)) == [("p.b.y", "_own")]
    with pytest.raises(graphlib.CycleError):
        check_circles(trees)

"""The rules of docs/architecture.md, read off the source."""

import ast
from pathlib import Path

import pytest

import bezier_torch as bt

ROOT = Path(bt.__file__).parent
ORDER = [
    "_support",
    "_ops",
    "manifolds",
    "_solvers",
    "splines",
    "motion",
    "regression",
    "bezierfolds",
    "stats",
    "nn",
    "io",
    "datasets",
    "plot",
    "_compat",
]
SOURCES = sorted(ROOT.rglob("*.py"))
# Python's and geoopt's own conventions, and torch's private functions, which one module gathers.
ALLOWED = {"_replace", "_asdict", "_fields", "_make"}
OWNERS = {"self", "cls", "super()"}


def imported_packages(path, tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level == len(path.relative_to(ROOT).parts) > 1:
            yield from [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]


def private_uses(tree):
    def is_private(name):
        return name.startswith("_") and not name.startswith("__") and name not in ALLOWED

    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and is_private(node.attr) and ast.unparse(node.value) not in OWNERS:
            yield ast.unparse(node)
        if isinstance(node, ast.ImportFrom) and node.module:
            yield from (alias.name for alias in node.names if is_private(alias.name))


def test_each_package_imports_only_from_its_left():
    seen = 0
    for path in SOURCES:
        for other in imported_packages(path, ast.parse(path.read_text())):
            assert ORDER.index(other) < ORDER.index(path.relative_to(ROOT).parts[0]), (path, other)
            seen += 1
    assert seen > 100


def test_no_code_touches_another_objects_private_names():
    found = {path.name: list(private_uses(ast.parse(path.read_text()))) for path in SOURCES}
    assert found.pop("tracing.py")
    assert {name: uses for name, uses in found.items() if uses} == {}


@pytest.mark.parametrize("code", ["space._log(x)", "self.base._parts", "from .space import _Part"])
def test_a_private_name_is_noticed(code):
    assert list(private_uses(ast.parse(code)))

"""Imports point one way, and the layers that run a chain know no PyMC."""

import ast

import pytest

from tests.helpers import ROOT

PACKAGE = ROOT / "pymc_hug"
LAYERS = [
    *("plots", "sampling", "diagnostics", "manifold", "steps", "compilation"),
    *("chain", "adaptation", "maps", "checks", "kernels"),
]
FILES = [path for path in sorted(PACKAGE.rglob("*.py")) if path != PACKAGE / "__init__.py"]


def nodes(path, kind):
    return [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, kind)]


@pytest.mark.parametrize("path", FILES, ids=lambda path: str(path.relative_to(PACKAGE)))
def test_imports_point_down(path):
    rank = LAYERS.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
    names = [alias.name for node in nodes(path, ast.Import) for alias in node.names]
    names += [f"{node.module}.{a.name}" for node in nodes(path, ast.ImportFrom) for a in node.names]
    for top, *rest in (name.split(".") for name in names):
        assert top != "pymc_hug" or LAYERS.index(rest[0]) >= rank
        assert top not in ("pymc", "pytensor") or rank < LAYERS.index("chain")


def test_no_two_classes_share_a_name():
    names = [node.name for path in FILES for node in nodes(path, ast.ClassDef)]
    assert len(names) == len(set(names))

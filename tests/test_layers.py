"""Imports point one way, and the layers that run a chain know no PyMC."""

import ast

import pytest

from tests.helpers import ROOT

PACKAGE = ROOT / "pymc_hug"
LAYERS = [
    *(
        "plots",
        "api",
        "driver",
        "storage",
        "predictive",
        "modes",
        "diagnostics",
        "manifold",
        "model",
        "engine",
    ),
    *("adaptation", "reparam", "constraints", "kernels", "compiler", "runtime", "core"),
]
WITH_PYTENSOR = {
    "api",
    "predictive",
    "driver",
    "storage",
    "diagnostics",
    "manifold",
    "model",
    "compiler",
}
FILES = [path for path in sorted(PACKAGE.rglob("*.py")) if path != PACKAGE / "__init__.py"]


def nodes(path, kind):
    return [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, kind)]


@pytest.mark.parametrize("path", FILES, ids=lambda path: str(path.relative_to(PACKAGE)))
def test_imports_point_down(path):
    layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
    names = [alias.name for node in nodes(path, ast.Import) for alias in node.names]
    names += [f"{node.module}.{a.name}" for node in nodes(path, ast.ImportFrom) for a in node.names]
    for top, *rest in (name.split(".") for name in names):
        assert top != "pymc_hug" or LAYERS.index(rest[0]) >= LAYERS.index(layer)
        assert top not in ("pymc", "pytensor") or layer in WITH_PYTENSOR


@pytest.mark.parametrize("part", ["ir", "llvm", "math"])
def test_the_back_end_knows_no_pytensor(part):
    for path in (PACKAGE / "compiler" / part).glob("*.py"):
        for node in nodes(path, ast.ImportFrom):
            assert not node.module.startswith(("pytensor", "pymc.", "pymc_hug.compiler.graph"))


def test_the_compiler_knows_no_sampler():
    for path in (PACKAGE / "compiler").rglob("*.py"):
        modules = [node.module for node in nodes(path, ast.ImportFrom)]
        assert {each for each in modules if each.startswith("pymc_hug.core")} <= {
            "pymc_hug.core.arrays"
        }, path


def test_no_test_imports_a_benchmark():
    for path in (ROOT / "tests").rglob("*.py"):
        modules = [node.module for node in nodes(path, ast.ImportFrom)]
        modules += [alias.name for node in nodes(path, ast.Import) for alias in node.names]
        assert "benchmarks" not in {module.partition(".")[0] for module in modules}, path

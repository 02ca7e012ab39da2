"""Imports point down the layers, and never in a circle."""

import ast
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "jaxfp"
LAYERS = [
    {"__init__"}, {"plot", "inference"}, {"_studies"}, {"problems"}, {"optax", "mm"}, {"_api"},
    {"_analysis"}, {"_derivatives"}, {"_loop"}, {"solvers"}, {"_arrays"}, {"_runtime"},
    {"_solution", "_report", "_checks", "_floats", "_types"},
]  # fmt: skip


def imported(path):
    """The files of the package that `path` imports, anywhere in its text."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
            names = [getattr(node, "module", None) or alias.name for alias in node.names]
            assert not any(name.split(".")[0] == "jaxfp" for name in names), "import relatively"
        elif isinstance(node, ast.ImportFrom):
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                member = base / alias.name
                files = [member.with_suffix(".py"), member / "__init__.py"]
                files += [base.with_suffix(".py"), base / "__init__.py"]
                yield next(file for file in files if file.exists())


@pytest.fixture(scope="module")
def graph():
    return {path: set(imported(path)) for path in PACKAGE.rglob("*.py")}


def depth(path):
    name = Path(path.relative_to(PACKAGE).parts[0]).stem
    return next(index for index, layer in enumerate(LAYERS) if name in layer)


def test_imports_point_down(graph):
    upward = [(a, b) for a, targets in graph.items() for b in targets if depth(b) < depth(a)]
    assert not upward


def test_there_is_no_circle(graph):
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_few_private_files_lie_at_the_top():
    assert len(list(PACKAGE.glob("_[a-z]*.py"))) <= 5

"""Imports run one way, the public surface is what the manual says, and start-up stays light."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import didmatch as dm

LAYERS = [
    "__main__",
    "_cli",
    "__init__",
    "_fitting",
    "_splitting",
    "_fits",
    "_jackknife",
    "_comparing",
    "_diagnostics",
    "_results",
    "_request",
    "_report",
    "_estimators",
    "_staggered",
    "_vcov",
    "_backend",
    "_inference",
    "_panel",
    "_terms",
    "_input",
    "_formula",
    "_numerics",
    "simulate",
    "_parallel",
    "_saving",
    "_errors",
    "_types",
]


def imports():
    package = Path(dm.__file__).parent
    for path in package.rglob("*.py"):
        layer = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "didmatch":
                yield path, layer, [*node.module.split("."), "__init__"][1]


def test_imports_point_down_the_layers():
    found = list(imports())
    assert len(found) > 100
    assert [edge for edge in found if LAYERS.index(edge[1]) > LAYERS.index(edge[2])] == []
    assert [edge for edge in found if edge[1:] == ("_report", "_estimators")] == []


def test_no_files_import_each_other_in_a_cycle():
    """Imports inside functions, and those for type checking alone, count too."""
    root = Path(dm.__file__).parent
    dotted = {".".join(path.relative_to(root.parent).parts): path for path in root.rglob("*.py")}
    files = {name[:-3].removesuffix(".__init__"): path for name, path in dotted.items()}
    graph = {
        module: {
            f"{node.module}.{item.name}" if f"{node.module}.{item.name}" in files else node.module
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom) and node.module in files
            for item in node.names
        }
        for module, path in files.items()
    }
    assert "didmatch._fitting" in graph["didmatch"]
    graphlib.TopologicalSorter(graph).prepare()


def test_nothing_is_public_by_accident():
    assert sorted(name for name in dir(dm) if not name.startswith("_")) == sorted(dm.__all__)


def test_heavy_libraries_wait_until_they_are_used():
    code = "import didmatch, sys; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    heavy = {
        "matplotlib",
        "scipy.stats",
        "scipy.special",
        "scipy.sparse",
        "scipy.spatial",
        "statsmodels",
        "linearmodels",
        "formulaic",
        "joblib",
    }
    assert loaded & heavy == set()

"""Imports point one way, and a heavy library loads only where it is needed."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import diskmips

PACKAGE = Path(diskmips.__file__).parent
# Each may import those after it.
LAYERS = [
    "__main__",
    "cli",
    "spark",
    "__init__",
    "index",
    "evaluation",
    "formats",
    "remote",
    "write",
    "query",
    "schemes",
    "storage",
    "settings",
    "kernels",
    "items",
    "theory",
    "arguments",
    "cores",
    "progress",
    "limits",
    "errors",
    "types",
]
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
}


def imports_of(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            members = [f"{node.module}.{alias.name}" for alias in node.names]
            names = [m if {m, f"{m}.__init__"} & MODULES.keys() else node.module for m in members]
        else:
            continue
        for name in names:
            yield f"{name}.__init__" if f"{name}.__init__" in MODULES else name


def layer_of(module):
    return LAYERS.index(module.split(".")[1])


def test_imports_point_down_the_layers():
    upwards = [
        (module, name)
        for module in MODULES
        for name in imports_of(module)
        if name in MODULES and layer_of(name) < layer_of(module)
    ]
    assert upwards == []


def test_no_modules_import_each_other():
    graph = {module: set(imports_of(module)) & MODULES.keys() - {module} for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


@pytest.mark.parametrize(
    ("library", "owner"), [("typer", "cli"), ("lmdb", "storage"), ("pyspark", "spark")]
)
def test_one_layer_knows_each_library(library, owner):
    users = {m for m in MODULES if any(name.split(".")[0] == library for name in imports_of(m))}
    assert {module.split(".")[1] for module in users} == {owner}


def test_building_and_searching_load_no_extra(index_path):
    program = (
        "import sys, diskmips, diskmips.cli.app;"
        "diskmips.build(sys.argv[1], [[1, 0], [0, 1]]).search([1, 0]);"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", program, index_path], text=True).split()
    assert "diskmips.index" in loaded
    assert not {"pyarrow", "pandas", "h5py", "matplotlib", "pyspark", "scipy"} & set(loaded)

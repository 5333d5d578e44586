"""Imports point one way: a layer imports only those above it, and no modules import each other."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import parsat

LAYERS = ["errors", "formula", "data", "model", "runtime", "compiler", "mesh", "sampling", "measures", "convolution"]
LAYERS += ["scheme", "solve", "stepping", "storage", "timeloop analysis"]  # All else is what users touch.
ROOT = Path(parsat.__file__).parent
MODULES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.rglob("*.py")}


def imports(node):
    """Yield the modules that are imported anywhere, also within functions or only for their types."""
    if isinstance(node, ast.ImportFrom | ast.Import):
        for alias in node.names:
            words = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
            names = [".".join(words[1:end] + last) for end in (len(words), -1) for last in ([], ["__init__"])]
            yield from [name for name in names if name in MODULES and words[0] == "parsat"][:1]
    else:
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


IMPORTS = {name: set(imports(ast.parse(path.read_text()))) - {"__init__"} for name, path in MODULES.items()}


def layer(module):
    return next((i for i, names in enumerate(LAYERS) if module.split(".")[0] in names.split()), len(LAYERS))


def test_a_layer_imports_only_those_above_it():
    assert "scheme.system" in IMPORTS["solve.newton"]
    assert [(name, other) for name in IMPORTS for other in IMPORTS[name] if layer(other) > layer(name)] == []


def test_no_modules_import_each_other():
    assert set(TopologicalSorter(IMPORTS).static_order()) == set(MODULES)

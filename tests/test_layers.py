"""Each folder imports only those below it, so that agreement between solver and simulator is evidence."""

import ast
import importlib.util
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
MAY_IMPORT = {
    "model": set(),
    "deterministic": {"model"},
    "stochastic": {"model"},
    "comparison": {"model", "deterministic", "stochastic"},
}


def imported(path):
    package = ".".join(["sakino", *path.relative_to(ROOT).parent.parts])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below(layer):
    names = {name for path in (ROOT / layer).rglob("*.py") for name in imported(path)}
    ours = {[*name.split("."), ""][1] for name in names if name.split(".")[0] == "sakino"}
    assert layer in ours and ours <= MAY_IMPORT[layer] | {layer}
    assert not {name.split(".")[0] for name in names} & {*MAY_IMPORT, "interface", "pickle"}

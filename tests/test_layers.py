"""Imports run one way, and the core loads nothing heavy."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import extranewton_jax as xn

ROOT = Path(xn.__file__).parent
LAYERS = "base linalg sets penalties oracles problems subproblem methods baselines drivers"
LAYERS = [*LAYERS.split(), "transforms", "datasets", "lab", "cli"]
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imported(source):
    """The modules of the package that `source` imports, in any of the ways to write it."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "write imports in full"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else node.module for name in names}
    return {name for name in found if name.split(".")[0] == ROOT.name}


def rank(module):
    """The package's root stands on the library, and under the command."""
    layer = [*module.split("."), ""][1]
    return LAYERS.index(layer) if layer in LAYERS else LAYERS.index("lab") - 0.5


GRAPH = {name: imported(path.read_text(encoding="utf-8")) for name, path in MODULES.items()}


@pytest.mark.parametrize(
    "source",
    [
        "import extranewton_jax.lab",
        "from extranewton_jax import lab",
        "import extranewton_jax.lab as x",
    ],
)
def test_every_form_of_import_is_seen(source):
    assert imported(source) == {"extranewton_jax.lab"}


def test_the_layers_are_the_folders():
    assert len(list(ROOT.glob("*.py"))) <= 4
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} <= set(LAYERS)


def test_no_layer_imports_a_later_one():
    for name, targets in GRAPH.items():
        assert targets <= MODULES.keys(), name
        if not name.endswith("__main__"):
            assert [target for target in targets if rank(target) > rank(name)] == [], name


def test_no_modules_import_each_other():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == MODULES.keys()


def test_importing_loads_nothing_heavy_and_leaves_x64_off():
    code = (
        "import sys, jax, extranewton_jax\n"
        "assert not {'sklearn', 'matplotlib', 'pooch', 'tqdm', 'pandas'} & set(sys.modules)\n"
        "assert not {'qdldl', 'piqp', 'clarabel'} & set(sys.modules)\n"
        "assert not jax.config.jax_enable_x64"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[1])

"""Imports run one way, and the core loads nothing heavy."""

import ast
import subprocess
import sys
from pathlib import Path

import extranewton_jax as xn

LAYERS = [
    ["types"],
    ["curvature", "sets", "datasets"],
    ["oracles", "problems"],
    ["subproblem", "solver", "objective"],
    ["method", "kernel", "halves", "plain", "auto", "baselines"],
    ["drivers", "transforms"],
    ["lab", "cli", "__init__", "__main__", "__version__"],
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}


def rank(name):
    return RANK.get(name, 0) if name.startswith("_") else RANK[name]


def test_no_layer_imports_a_higher_one():
    root = Path(xn.__file__).parent
    for path in root.rglob("*.py"):
        own = rank(path.relative_to(root).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("extranewton_jax"):
                names = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert max(map(rank, names)) <= own, (path.name, node.module)


def test_importing_loads_nothing_heavy_and_leaves_x64_off():
    code = (
        "import sys, jax, extranewton_jax\n"
        "assert not {'sklearn', 'matplotlib', 'pooch', 'tqdm'} & set(sys.modules)\n"
        "assert not jax.config.jax_enable_x64"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[1])

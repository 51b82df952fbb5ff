"""Freeze what a release stores and offers: `python -m tests.released.freeze FOLDER`.

Run it once, in a checkout of that release. FOLDER holds a `config.toml`, and is named for its entry
in `runs.RUNS`.
"""

import enum
import importlib
import inspect
import json
import pkgutil
import re
import sys
from pathlib import Path

import jax
from flax import serialization

import extranewton_jax as xn
from extranewton_jax import cli
from tests.released.runs import RUNS

SPACES = ("", ".baselines", ".datasets", ".lab", ".oracles", ".penalties", ".problems", ".sets")
SPACES += (".transforms",)


def parameters(function):
    """Each parameter as `name`, `name=default`, and with a `*` in front if keyword-only."""
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + str(p.replace(annotation=p.empty))
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    """The parameters of every public function, class and method."""
    found = {}
    for space in SPACES:
        module = importlib.import_module(xn.__name__ + space)
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}:{name}"
            if callable(thing) and not isinstance(thing, enum.EnumType):
                found[path] = parameters(thing)
            for attribute, member in inspect.getmembers(thing, inspect.isfunction):
                if not attribute.startswith("_"):
                    found[f"{path}.{attribute}"] = parameters(member)
    return found


def main(folder):
    jax.config.update("jax_enable_x64", True)
    for name, build in RUNS[folder.name].items():
        start, advance = build()
        saved = advance(start)
        stored = {"saved": saved, "continued": advance(saved)}
        (folder / f"{name}.msgpack").write_bytes(serialization.to_bytes(stored))
    modules = [m.name for m in pkgutil.walk_packages(xn.__path__, xn.__name__ + ".")]
    interface = {
        "statuses": {status.name: status.value for status in xn.Status},
        "modules": [name for name in modules if "._" not in name],
        "signatures": signatures(),
    }
    text = re.sub(r"\n {3,}|\n  (?=\])", "", json.dumps(interface, indent=1))
    (folder / "interface.json").write_text(text + "\n", encoding="utf-8")
    (folder / "examples").mkdir(exist_ok=True)
    for page in [Path("README.md"), *Path("docs").glob("*.md")]:
        blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
        if blocks:
            (folder / "examples" / f"{page.stem}.txt").write_text("\n".join(blocks), "utf-8")
    for script in Path("examples").glob("*.py"):
        (folder / "examples" / f"{script.stem}.txt").write_bytes(script.read_bytes())
    cli.main(["run", str(folder / "config.toml"), "--out", str(folder / "results")])
    (folder / "results" / "figure.png").unlink()


if __name__ == "__main__":
    main(Path(sys.argv[1]))

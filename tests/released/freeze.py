"""Freeze what a release stores and offers: `python -m tests.released.freeze FOLDER`.

Run it once, in a checkout of that release. FOLDER holds a `config.toml`, and is named for its entry
in `runs.RUNS`.
"""

import enum
import importlib
import inspect
import json
import re
import sys
from pathlib import Path

import jax
from flax import serialization

import extranewton_jax as xn
from extranewton_jax import cli
from tests.released.runs import RUNS

TITLES = re.compile(r"^(?:#|:::) ((?:xn|extranewton_jax)[\w.]*)$", re.M)


def offered():
    """The modules that the reference has a page for, by the names that the manual gives them."""
    pages = "".join(page.read_text("utf-8") for page in sorted(Path("docs/reference").glob("*.md")))
    return sorted({re.sub(r"^xn", xn.__name__, name) for name in re.findall(TITLES, pages)})


def parameters(function):
    """Each parameter as `name`, `name=default`, and with a `*` in front if keyword-only."""
    return [
        "*" * (p.kind is p.KEYWORD_ONLY)
        + re.sub("=<.*>", "=...", str(p.replace(annotation=p.empty)))
        for p in inspect.signature(function).parameters.values()
    ]


def public():
    """Every name in those modules, and every attribute of their classes, by its path."""
    for space in offered():
        module = importlib.import_module(space)
        for name in module.__all__:
            thing = getattr(module, name)
            yield f"{space}:{name}", thing
            members = inspect.getmembers(thing) if inspect.isclass(thing) else ()
            for attribute, member in members:
                owner = next((c for c in thing.__mro__ if attribute in vars(c)), object)
                if not attribute.startswith("_") and owner.__module__.startswith(xn.__name__):
                    yield f"{space}:{name}.{attribute}", member


def interface():
    """What a program may use: statuses, modules, the parameters of functions, and other names."""
    things = dict(public())
    called = {
        path: parameters(thing)
        for path, thing in things.items()
        if callable(thing) and not isinstance(thing, enum.EnumType)
    }
    return {
        "statuses": {status.name: status.value for status in xn.Status},
        "modules": offered(),
        "signatures": called,
        "names": [path for path in things if path not in called],
    }


def main(folder):
    jax.config.update("jax_enable_x64", True)
    for name, build in RUNS[folder.name].items():
        start, advance = build()
        saved = advance(start)
        stored = {"saved": saved, "continued": advance(saved)}
        (folder / f"{name}.msgpack").write_bytes(serialization.to_bytes(stored))
    text = re.sub(r"\n {3,}|\n  (?=\])", "", json.dumps(interface(), indent=1))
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

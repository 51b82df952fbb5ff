"""Functions that a config names as `file.py:function`."""

import hashlib
import sys
import traceback
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

from extranewton_jax.lab._schema import choose


def is_reference(name: str) -> bool:
    """Whether `name` points into a file, rather than at something built in."""
    return ":" in name or name.endswith(".py")


def load(reference: str, folder: Path) -> tuple[Callable[..., Any], str]:
    """The function that `reference` names, and the SHA-256 of its file."""
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py"):
        raise ValueError(f"write your own code as 'file.py:function', got {reference!r}")
    path = folder / Path(file).expanduser()
    source = path.read_bytes()
    checksum = hashlib.sha256(source).hexdigest()
    # Compiled from the bytes that were summed: a cached .pyc could be of an earlier edit.
    module = types.ModuleType(f"_extranewton_user_{checksum[:16]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.parent))  # As for a script, so it can import its neighbours.
    try:
        exec(compile(source, path, "exec"), vars(module))
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        line = f", line {frames[-1].lineno}" if frames else ""
        raise ValueError(f"{path}{line}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(path.parent))
    functions = [key for key, value in vars(module).items() if callable(value)]
    return getattr(module, choose(f"function in {file}", name, functions)), checksum

"""Checks of a TOML table against the signature of the function or dataclass that it feeds."""

import contextlib
import difflib
import inspect
import math
import types
import typing
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

Table = dict[str, Any]

_WORDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a finite number",
    str: "text in quotes",
    Path: "a path in quotes",
    list: "a list",
    dict: "a table",
}


@contextlib.contextmanager
def within(place: str) -> Iterator[None]:
    """Put `place` before the message of a refusal."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{place}: {error}") from error


def choose(what: str, name: str, valid: Collection[str]) -> str:
    """Return `name` if it is valid; otherwise raise an error that gives the nearest that is."""
    if name in valid:
        return name
    nearest = difflib.get_close_matches(name.lower(), valid, n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(valid)}"
    raise ValueError(f"unknown {what} {name!r}; {hint}")


def parameters(function: Callable[..., Any], skip: int = 0) -> dict[str, inspect.Parameter]:
    """The parameters of `function` after its first `skip`."""
    try:
        signature = inspect.signature(function, eval_str=True)
    except (NameError, AttributeError):
        signature = inspect.signature(function)
    return dict(list(signature.parameters.items())[skip:])


def bind(
    table: Table,
    wanted: dict[str, inspect.Parameter],
    folder: Path,
    neighbours: Collection[str] = (),
) -> Table:
    """`table` as checked keyword arguments, with paths made relative to `folder`.

    `neighbours` are keys that the same TOML table takes for another purpose.
    """
    named = {n: p for n, p in wanted.items() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    if not any(p.kind is p.VAR_KEYWORD for p in wanted.values()):
        for key in table:
            choose("key", key, [*named, *neighbours])
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in table:
            raise ValueError(f"the key {key!r} is missing")
    return {
        key: _convert(key, value, named[key].annotation, folder) if key in named else value
        for key, value in table.items()
    }


def _convert(key: str, value: Any, annotation: Any, folder: Path) -> Any:
    """Check `value` against a simple annotation. Other annotations let anything through."""
    if typing.get_origin(annotation) in (types.UnionType, typing.Union):
        kinds = [a for a in typing.get_args(annotation) if (typing.get_origin(a) or a) in _WORDS]
        return _convert(key, value, kinds[0], folder) if len(kinds) == 1 else value
    kind, inner = typing.get_origin(annotation) or annotation, typing.get_args(annotation)
    if kind not in _WORDS:
        return value
    if kind is float and type(value) in (int, float) and math.isfinite(value):
        return float(value)
    if kind is Path and isinstance(value, str):
        return folder / Path(value).expanduser()
    if kind is float or type(value) is not kind:
        raise ValueError(f"{key} must be {_WORDS[kind]}, got {value!r}")
    if kind is list and inner:
        return [_convert(f"each entry of {key}", entry, inner[0], folder) for entry in value]
    if kind is dict and inner:
        return {k: _convert(f"{key}.{k}", v, inner[1], folder) for k, v in value.items()}
    return value

"""The Python examples of the manual, and how a reader would run them."""

import contextlib
import re
from pathlib import Path

import jax
import jax.experimental

enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64  # moved in 0.8
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def code_of(page):
    """All the Python blocks of a page, as one script."""
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))


@contextlib.contextmanager
def without_x64():
    """As in a new process."""
    jax.config.update("jax_enable_x64", False)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", True)


def run(code, name):
    with without_x64():
        exec(compile(code, name, "exec"), {"__name__": "__main__"})

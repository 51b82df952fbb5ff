"""Every Python example in the manual and the docstrings runs, and the manual's links resolve."""

import doctest
import re
import runpy
from pathlib import Path

import jax
import pytest

import extranewton_jax as xn

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SPACES = (xn, xn.baselines, xn.datasets, xn.oracles, xn.problems, xn.sets, xn.transforms)
PUBLIC = [getattr(space, name) for space in SPACES for name in space.__all__]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", text):
        assert (page.parent / target).exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)  # as in a reader's new process
    try:
        namespace = {"__name__": "__main__"}
        for block in re.findall(r"^```python\n(.*?)^```", text, re.M | re.S):
            exec(compile(block, page.name, "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", True)


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_public_names_have_docstrings_whose_examples_run():
    runner = doctest.DocTestRunner()
    for thing in filter(callable, PUBLIC):
        assert thing.__doc__, thing
        runner.run(doctest.DocTestParser().get_doctest(thing.__doc__, {}, thing.__name__, None, 0))
    assert runner.tries > 0
    assert runner.failures == 0


def test_the_sweep_script():
    table = runpy.run_path(str(ROOT / "experiments" / "sweep.py"))["table"]
    assert table.shape == (4, 8, 5)
    assert 0 < table[..., -1].mean() < table[..., 0].mean()

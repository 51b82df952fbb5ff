"""Programs and files from each release go on working. test_restore.py resumes its states."""

import csv
import functools
import importlib
import json
import shutil
from pathlib import Path

import pytest

import extranewton_jax as xn
from extranewton_jax.cli import main
from extranewton_jax.lab.store import Store
from tests import examples
from tests.released.freeze import parameters

FOLDERS = sorted((Path(__file__).parent / "released").glob("v*"))
EXAMPLES = [path for folder in FOLDERS for path in sorted(folder.glob("examples/*.txt"))]
GONE = object()


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture
def interface(release):
    return json.loads((release / "interface.json").read_text("utf-8"))


def test_statuses_keep_their_numbers(interface):
    assert {name: xn.Status[name].value for name in interface["statuses"]} == interface["statuses"]


def found(path):
    module, _, name = path.partition(":")
    thing = importlib.import_module(module)
    return functools.reduce(lambda it, part: getattr(it, part, GONE), name.split("."), thing)


def test_the_modules_and_names_that_were_offered_are_there(interface):
    for name in interface["modules"]:
        module = importlib.import_module(name)
        assert functools.reduce(getattr, name.split(".")[1:], xn) is module, name
    assert [path for path in interface.get("names", []) if found(path) is GONE] == []


def breaks(released, today):
    """The parameters that would break a released call. Both lists are from `parameters`."""

    def kept(old, new):
        return new == old or new.partition("=")[0] == old  # It may have gained a default.

    leading = [p for p in released if not p.startswith("*")]
    padded = today + [""] * len(leading)
    moved = [old for old, new in zip(leading, padded, strict=False) if not kept(old, new)]
    rest, named = today[len(leading) :], released[len(leading) :]
    lost = [old for old in named if not any(kept(old, p) or kept(old, "*" + p) for p in rest)]
    required = [p for p in rest if "=" not in p and not p.startswith("**") and p not in named]
    return moved + lost + required


@pytest.mark.parametrize(
    ("today", "broken"),
    [
        (["a", "b=1", "*c=2"], []),
        (["a=0", "b=1", "c=2", "*d=3", "**rest"], []),
        (["b=1", "a", "*c=2"], ["a", "b=1"]),
        (["a", "b=2", "*c=2"], ["b=1"]),
        (["a", "*b=1", "*c=2"], ["b=1"]),
        (["a", "b=1"], ["*c=2"]),
        (["a", "b=1", "*c=2", "*d"], ["*d"]),
    ],
)
def test_what_counts_as_a_break(today, broken):
    assert breaks(["a", "b=1", "*c=2"], today) == broken


def test_released_calls_are_accepted(interface):
    broken = {}
    for path, released in interface["signatures"].items():
        thing = found(path)
        if faults := (["is gone"] if thing is GONE else breaks(released, parameters(thing))):
            broken[path] = faults
    assert broken == {}


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def as_released(release, folder, name):
    """The rows of a released table, each beside today's row cut to the released columns."""
    pairs = zip(rows(release / "results" / name), rows(folder / name), strict=True)
    return [(old, {column: new[column] for column in old}) for old, new in pairs]


@pytest.mark.thorough
def test_the_config_gives_the_released_curves(release, tmp_path):
    assert main(["run", str(release / "config.toml"), "--out", str(tmp_path)]) == 0
    for old, new in as_released(release, tmp_path, "curves.csv"):
        assert float(new.pop("gap")) == pytest.approx(float(old.pop("gap")), rel=1e-6)
        for inner_work in ("linear_solves", "hessian_products"):  # The inner solver's own affair.
            del old[inner_work], new[inner_work]
        assert new == old


def test_the_results_open_whole_and_replot(release, tmp_path):
    folder = shutil.copytree(release / "results", tmp_path / "results")
    store = Store.open(folder)
    curves = [len(store.load(job)) for job in range(store.record["jobs"])]
    assert curves == [2, 1] * len(store.record["config"]["problems"])
    tables = ["curves.csv", "summary.csv", "tuning.csv"]
    for name in tables:
        (folder / name).unlink()
    assert main(["plot", str(folder)]) == 0
    assert (folder / "figure.png").read_bytes().startswith(b"\x89PNG")
    for name in tables:
        for old, new in as_released(release, folder, name):
            assert new == old


@pytest.mark.thorough
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_an_example_runs_unchanged(path, tmp_path, monkeypatch):
    code = path.read_text("utf-8")
    scripts = [script.read_text("utf-8") for script in examples.ROOT.glob("examples/*.py")]
    if code in scripts or any(examples.code_of(page).startswith(code) for page in examples.PAGES):
        pytest.skip("test_docs.py or test_examples.py runs this very code")
    monkeypatch.chdir(tmp_path)
    examples.run(code, path.name)


def test_the_effort_of_an_inner_solve_reads_as_it_did():
    effort = xn.subproblem.Effort(1, solves=2, bend=0.5).plus(xn.subproblem.Effort(products=3))
    assert (effort.iterations, effort.solves, effort.products, effort.bend) == (1, 2, 3, 0.5)

"""Reading a config, and refusing a wrong one before anything is computed."""

import codecs
from pathlib import Path

import numpy as np
import pytest

import extranewton_jax as xn
from extranewton_jax.cli import main
from extranewton_jax.lab import config, methods, runner

PROBLEM = '[[problems]]\nkind = "chain"\ndimension = 3\n'
METHOD = '[[methods]]\nname = "gd"\n'
GOOD = f'title = """Größe\nγ"""\nbudget = 5\n{PROBLEM}{METHOD}'
LINEAR = '[[problems]]\nkind = "logistic"\n'


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + GOOD.encode(),
        GOOD.replace("\n", "\r\n").encode(),
        GOOD.replace("\n", "\r\n").encode("utf-16"),
        GOOD.rstrip().encode(),
    ],
    ids=["bom", "crlf", "utf16", "no last newline"],
)
def test_a_config_reads_the_same_however_it_was_saved(tmp_path, content):
    path = tmp_path / "c.toml"
    path.write_bytes(GOOD.encode())
    plain = config.read(path)
    path.write_bytes(content)
    assert config.read(path) == plain
    assert plain.settings.title == "Größe\nγ"


def test_paths_are_relative_to_the_config(tmp_path, monkeypatch):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/d.svm").write_text("1 1:1 2:1\n-1 2:1\n")
    (tmp_path / "d.svm").write_text("1 5:1\n-1 2:1\n")
    (tmp_path / "sub/c.toml").write_text(f'{LINEAR}file = "d.svm"\n{METHOD}')
    monkeypatch.chdir(tmp_path)
    cases, _ = runner.prepare(config.read(Path("sub/c.toml")))
    assert cases[0].problem.start.shape == (2,)


MISTAKES = [
    (f"budgit = 5\n{PROBLEM}{METHOD}", "did you mean 'budget'"),
    (f'budget = "5"\n{PROBLEM}{METHOD}', "budget must be a whole number"),
    (f"budget = true\n{PROBLEM}{METHOD}", "budget must be a whole number"),
    (f"budget = 0\n{PROBLEM}{METHOD}", "budget must be at least 1"),
    (f"tolerance = nan\n{PROBLEM}{METHOD}", "tolerance must be a finite number"),
    (f'unit = "epoch"\n{PROBLEM}{METHOD}', "did you mean 'epochs'"),
    (f"axes = [1]\n{PROBLEM}{METHOD}", "each entry of axes must be text"),
    (f"budget = \n{PROBLEM}{METHOD}", "line 1"),
    (f"\n# caf\udce9\n{PROBLEM}{METHOD}", "line 2 is not UTF-8"),
    ("", "[[problems]]"),
    (PROBLEM, "[[methods]]"),
    (f'{PROBLEM}[methods]\nname = "gd"', "[[methods]]"),
    (f'{PROBLEM}[[method]]\nname = "gd"', "did you mean 'methods'"),
    (f'{PROBLEM}[[methods]]\nnme = "gd"', "unknown key 'nme'; did you mean 'name'"),
    (f'{PROBLEM}[[methods]]\nname = "extra-newton"', "did you mean 'extra_newton'"),
    (f'{PROBLEM}[[methods]]\nname = "extra_newton"\np = 1', "p must be finite and at least 2"),
    (f'{PROBLEM}[[methods]]\nname = "extra_newton"\nsweep = {{p = [1, 2]}}', "p must be finite"),
    (
        f"{PROBLEM}{METHOD}stepsize = 1",
        "[[methods]] 1: unknown key 'stepsize'; did you mean 'step_",
    ),
    (f'{PROBLEM}{METHOD}lable = "x"', "did you mean 'label'"),
    (f'{PROBLEM}{METHOD}step_size = "1"', "step_size must be a finite number"),
    (f"{PROBLEM}{METHOD}grid = [1, 2, 3]", "grid_size"),
    (f"{PROBLEM}{METHOD}grid = [1, 2]\nstep_size = 1", "nothing is left to tune"),
    (f"{PROBLEM}{METHOD}sweep = {{step_size = []}}", "sweep must"),
    (f"{PROBLEM}{METHOD}budget = 5", "budget belongs above the first table"),
    (f"{PROBLEM}{METHOD}{METHOD}", "give each its own label"),
    (f"{PROBLEM}radious = 1\n{METHOD}", "did you mean 'radius'"),
    (f"{PROBLEM}sweep = {{sigma_g = [-1]}}\n{METHOD}", "sigma_g must be"),
    (f'{PROBLEM}radius = 1\n[[methods]]\nname = "optimal_ms"', "OptMS on chain"),
    (f'[[problems]]\nkind = "logistc"\n{METHOD}', "did you mean 'logistic'"),
    (f"{LINEAR}{METHOD}", "either data"),
    (f'{LINEAR}data = "a1"\n{METHOD}', "did you mean 'a1a'"),
    (f'{LINEAR}file = "absent"\n{METHOD}', "absent: No such file"),
    (f'{LINEAR}file = "three"\n{METHOD}', "two classes"),
    (f'{LINEAR}file = "zero"\n{METHOD}', "zero_based = true"),
    (f'{PROBLEM}[[methods]]\nname = "own.py"', "file.py:function"),
    (f'{PROBLEM}[[methods]]\nname = "own.py:nothin"', "did you mean 'nothing'"),
    (f'{PROBLEM}[[methods]]\nname = "own.py:nothing"', "must return a Method"),
    (f'[[problems]]\nkind = "own.py:nothing"\n{METHOD}', "must return an extranewton_jax.lab"),
    (f'[[problems]]\nkind = "broken.py:f"\n{METHOD}', "broken.py, line 2: ZeroDivisionError"),
]


@pytest.mark.parametrize(("text", "words"), MISTAKES, ids=[words for _, words in MISTAKES])
def test_a_mistake_is_one_line_before_any_output(tmp_path, monkeypatch, capsys, text, words):
    monkeypatch.chdir(tmp_path)
    Path("three").write_text("1 1:1\n2 1:1\n3 1:2\n")
    Path("zero").write_text("1 0:1\n2 1:1\n")
    Path("own.py").write_text("def nothing(*args): pass\n")
    Path("broken.py").write_text("\n1 / 0\n")
    Path("c.toml").write_bytes(text.encode(errors="surrogateescape"))
    assert main(["run", "c.toml"]) == 1
    out, err = capsys.readouterr()
    assert words in err
    assert (out, err.count("\n")) == ("", 1)
    assert not Path("results").exists()


def test_shipped_configs_are_found_from_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shipped = config.shipped()["figure1"]
    for name in ("figure1", "figure1.toml", "configs/figure1.toml"):
        assert config.find(name) == shipped
    with pytest.raises(ValueError, match="there is no file"):
        config.find("elsewhere/figure1.toml")
    Path("figure1.toml").touch()
    assert config.find("figure1.toml") == Path("figure1.toml")


def test_shipped_configs_are_fair_and_cover_every_method():
    used = set()
    for path in config.shipped().values():
        experiment = config.read(path)
        entrants = methods.build(experiment)
        names = {entrant.spec.name for entrant in entrants}
        assert "auto_extra_newton" in names
        assert {len(set(e.grid)) for e in entrants if e.tune} <= {experiment.settings.grid_size}
        used |= names
    assert used == set(methods.CATALOGUE)
    assert set(xn.baselines.__all__) - used == {"from_optax"}


def test_a_grid_is_geometric_and_a_given_value_is_not_tuned():
    tables = [{"name": "gd", "grid": [0.01, 100]}, {"name": "gd", "step_size": 1}]
    table = {"grid_size": 5, "problems": [{"kind": "chain"}], "methods": tables}
    tuned, given = methods.build(config.parse(table, "c", Path()))
    np.testing.assert_allclose(tuned.grid, [0.01, 0.1, 1, 10, 100])
    assert given.trials(given.variants[""]) == [{"step_size": 1.0}]


def test_each_method_has_its_own_colour():
    assert len({known.colour for known in methods.CATALOGUE.values()}) == len(methods.CATALOGUE)

"""The command as a user meets it."""

import csv
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from extranewton_jax.cli import main
from extranewton_jax.lab import config
from tests.tiers import further

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def summary():
    (path,) = Path().glob("results/*/summary.csv")
    assert path.with_name("figure.png").read_bytes().startswith(b"\x89PNG")
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def gap_of_minimize(output):
    return abs(float(re.search(r"xn.minimize.* = (\S+) after", output)[1]))


def test_demo(capsys):
    assert main(["demo"]) == 0
    assert gap_of_minimize(capsys.readouterr().out) < 1e-8
    rows = summary()
    assert [(row["status"], row["seeds"]) for row in rows[:4]] == [("reached", "1")] * 4
    assert [(float(row["gap"]) < 0.03, row["seeds"]) for row in rows[4:]] == [(True, "3")] * 4


@pytest.mark.thorough
def test_compare_on_a_wide_zero_based_file(capsys):
    X = sparse.random(40, 1500, density=0.04, format="csr", random_state=0)
    X = sparse.csr_matrix((X.data, X.indices * 10_000, X.indptr))  # Too wide to hold densely.
    y, l2 = np.linspace(-1, 1, 40), 0.01
    dump_svmlight_file(X, y, "wide.svm", zero_based=True)
    options = f"--zero-based --loss least_squares --l2 {l2} --steps 10 --batch-size 8 --seeds 1"
    assert main(["compare", "wide.svm", *options.split()]) == 0
    assert gap_of_minimize(capsys.readouterr().out) < 1e-8
    ridge = l2 / 2 * y @ np.linalg.solve((X @ X.T).toarray() + 40 * l2 * np.eye(40), y)
    assert [float(row["optimum"]) for row in summary()] == pytest.approx([ridge] * 8, abs=1e-12)


@pytest.mark.parametrize(
    ("line", "content", "status", "words"),
    [
        ("", "", 2, "required"),
        ("dem", "", 2, "invalid choice"),
        ("compare f --l2 -1", "", 2, "--l2: must be a number, at least 0"),
        ("compare f --steps 1.5", "", 2, "--steps: must be a whole number"),
        ("compare absent", "", 1, "absent: No such file"),
        ("compare f", "", 1, "empty"),
        ("compare f", "1 1:1\n", 1, "one row"),
        ("compare f", "1 1:1\n0 0:1\n", 1, "--zero-based"),
        ("compare f --n-features 2", "1 1:1\n0 3:1\n", 1, "--n-features 2"),
        ("compare f", "1 1:1\n2 1:1\n3 1:1\n", 1, "two classes"),
        ("compare f", "1 1:1\n0 1:0,5\n", 1, "line 2"),
        ("run figur1", "", 1, "did you mean 'figure1'"),
        ("plot .", "", 1, "not a folder of results"),
    ],
)
def test_a_mistake_is_one_line(capsys, line, content, status, words):
    Path("f").write_text(content)
    assert main(line.split()) == status
    out, err = capsys.readouterr()
    assert words in err
    assert (out, err.count("\n")) == ("", 1)
    assert os.listdir() == ["f"]


def test_traceback_on_request():
    with pytest.raises(FileNotFoundError):
        main(["compare", "absent", "--traceback"])


CORE_ALONE = """
import runpy, sys
sys.modules.update(dict.fromkeys(["matplotlib", "sklearn", "tqdm", "pooch"]))
import extranewton_jax
assert not {"extranewton_jax.cli", "extranewton_jax.lab"} & set(sys.modules)
runpy.run_module("extranewton_jax", run_name="__main__")
"""


def test_with_the_core_alone_the_command_names_the_extra():
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", CORE_ALONE, "demo"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert "extranewton-jax[experiments]" in done.stderr


@pytest.mark.parametrize(
    "name",
    [  # Each problem compiles every method anew.
        name if name == "figure2" else further(name) for name in config.shipped()
    ],
)
def test_a_shipped_config_in_quick_mode(request, name):
    experiment = config.read(config.find(name))
    if any("data" in problem.options for problem in experiment.problems):
        request.getfixturevalue("data_dir")
    assert main(["run", f"configs/{name}.toml", "--quick"]) == 0
    rows = summary()
    assert len(rows) >= len(experiment.problems) * len(experiment.methods)
    assert {row["status"] for row in rows} <= {"reached", "out_of_budget", "diverged"}
    assert all(float(row["gap"]) > -1e-12 for row in rows)


def test_the_manual_s_examples():
    page = (ROOT / "docs/command.md").read_text(encoding="utf-8")
    Path("train.libsvm").write_text("+1 1:1 2:0.5\n-1 2:1\n-1 1:0.2\n+1 1:1 2:-1\n")
    commands = []
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if language == "sh":
            commands += map(shlex.split, block.splitlines())
        else:  # A file, named in its first line.
            Path(block.split()[1]).write_text(block, encoding="utf-8")
    assert [main(command[1:]) for command in commands] == [0] * 4
    (own,) = Path().glob("results/mine-*/summary.csv")
    (row,) = csv.DictReader(own.read_text(encoding="utf-8").splitlines())
    assert float(row["optimum"]) == pytest.approx(8, abs=1e-12)
    assert (row["tuned"], float(row["gap"]) < 0.01) == ("learning_rate", True)

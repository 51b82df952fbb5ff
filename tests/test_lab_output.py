"""The output folder: its format, resuming, and never mixing experiments."""

import csv
import errno
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from extranewton_jax.cli import main
from extranewton_jax.lab import plots, runner, store
from extranewton_jax.lab.config import Settings

CONFIG = """
budget = 20
seeds = 2
grid_size = 3

[[problems]]
kind = "least_squares"
file = "data"
batch_size = 2
sweep = { l2 = [0, 0.1, 1] }

[[methods]]
name = "gd"
"""
DATA = "1 1:1 2:0.5\n-1 2:1\n0.5 1:-1\n2 1:1 2:-1\n"
RUN = ["run", "c.toml", "--out", "out"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("c.toml").write_text(CONFIG)
    Path("data").write_text(DATA)


@pytest.fixture
def measured(monkeypatch):
    """The jobs that are computed from now on."""
    calls, measure = [], runner.measure
    monkeypatch.setattr(runner, "measure", lambda *args: calls.append(args) or measure(*args))
    return calls


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def results(folder):
    """Everything but the timings."""
    summary = [{**row, "seconds": None} for row in rows(Path(folder, "summary.csv"))]
    names = ("curves.csv", "tuning.csv", "record.json", "figure.png")
    return summary, [Path(folder, name).read_bytes() for name in names]


def test_the_format():
    assert main(RUN) == 0
    record = json.loads(Path("out/record.json").read_text())
    assert record["format_version"] == 1
    assert record["config"]["budget"] == 20
    assert {"jax", "extranewton-jax"} <= set(record["versions"])
    assert [len(checksum) for checksum in record["checksums"].values()] == [64] * 3
    summary, tuning, curves = (rows(f"out/{name}.csv") for name in ("summary", "tuning", "curves"))
    assert (len(summary), len(tuning), len(curves)) == (3, 3 * 3 * 2, 3 * 2 * 21)
    chosen = [r for r in tuning if r["chosen"] == "True" and r["problem"] == summary[0]["problem"]]
    assert [row["value"] for row in chosen] == [summary[0]["value"]] * 2
    assert float(summary[0]["gap"]) == pytest.approx(sum(float(r["gap"]) for r in chosen) / 2)


KILLED = """
import os, signal, sys
from extranewton_jax.cli import main

replace = os.replace
def die_before_the_second_job_lands(source, target):
    if str(target).endswith("0001.json"):
        os.kill(os.getpid(), signal.SIGKILL)
    replace(source, target)

os.replace = die_before_the_second_job_lands
main(sys.argv[1:])
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_run_resumes_to_the_results_of_an_unbroken_one(measured):
    root = str(Path(store.__file__).parents[2])
    environment = {**os.environ, "PYTHONPATH": root}
    killed = subprocess.run([sys.executable, "-c", KILLED, *RUN], env=environment)
    assert killed.returncode == -signal.SIGKILL
    assert [path.name for path in Path("out/jobs").glob("*.json")] == ["0000.json"]
    assert main(RUN) == 0
    assert len(measured) == 2
    assert sorted(os.listdir("out/jobs")) == ["0000.json", "0001.json", "0002.json"]
    assert main(["run", "c.toml", "--out", "unbroken"]) == 0
    assert results("out") == results("unbroken")


def test_ctrl_c_keeps_finished_jobs_and_they_can_be_drawn(monkeypatch, capsys):
    measure = runner.measure

    def interrupted(*args):
        if Path("out/jobs/0000.json").exists():
            raise KeyboardInterrupt
        return measure(*args)

    monkeypatch.setattr(runner, "measure", interrupted)
    assert main(RUN) == 130
    assert main(["plot", "out"]) == 0
    assert "2 of 3 jobs are unfinished" in capsys.readouterr().err
    assert len(rows("out/summary.csv")) == 1


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_folder_that_fails_midway_loses_no_job(tmp_path, monkeypatch, capsys, measured, code):
    replace = Path.replace

    def failing(source, target):
        if target == Path("out/jobs/0001.json"):
            raise OSError(code, os.strerror(code))
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert main(RUN) == 1
    message = capsys.readouterr().err.splitlines()[-1]
    assert os.strerror(code) in message
    assert os.listdir("out/jobs") == ["0000.json"]
    assert main(["run", "c.toml", "--out", re.search("--out (.*)", message)[1]]) == 0
    assert len(measured) == 3


def test_an_unusable_folder_is_refused_before_computing(capsys, measured):
    assert main(["run", "c.toml", "--out", "data/out"]) == 1
    assert "cannot write" in capsys.readouterr().err
    Path("out").mkdir()
    Path("out/figure.png").write_text("mine")
    assert main(RUN) == 1
    assert (Path("out/figure.png").read_text(), measured) == ("mine", [])


def test_redrawing_computes_nothing(measured):
    assert main(RUN) == 0
    before = results("out")
    Path("c.toml").write_text('title = "New"\n' + CONFIG)
    assert main(RUN) == 0
    retitled = results("out")
    assert retitled[0] == before[0]
    assert retitled[1][-1] != before[1][-1]
    for name in ("c.toml", "data", "out/figure.png", "out/curves.csv"):
        Path(name).unlink()
    assert main(["plot", "out"]) == 0
    assert results("out") == retitled
    assert len(measured) == 3


@pytest.mark.parametrize("change", ["config", "checksums", "quick"])
def test_experiments_are_never_mixed(capsys, change):
    assert main(RUN) == main(["run", "c.toml"]) == 0
    before = results("out")
    if change == "config":
        Path("c.toml").write_text(CONFIG.replace("20", "21"))
    if change == "checksums":
        Path("data").write_text(DATA.replace("0.5", "0.6"))
    flags = ["--quick"] if change == "quick" else []
    assert main(RUN + flags) == 1
    assert f"differs in: {change}" in capsys.readouterr().err
    assert results("out") == before
    if not flags:
        assert main(["run", "c.toml"]) == 0
        assert len(os.listdir("results")) == 2


def test_a_damaged_or_foreign_job_is_computed_again(measured):
    assert main(RUN) == 0
    before = results("out")
    Path("out/jobs/0000.json").write_text('{"finger')
    job = json.loads(Path("out/jobs/0001.json").read_text())
    Path("out/jobs/0001.json").write_text(json.dumps({**job, "fingerprint": "another"}))
    assert main(RUN) == 0
    assert (len(measured), results("out")) == (5, before)


def test_another_format_version_is_refused(capsys):
    Path("out").mkdir()
    Path("out/record.json").write_text('{"format_version": 2}')
    assert main(["plot", "out"]) == main(RUN) == 1
    assert capsys.readouterr().err.count("format version 2") == 2


@pytest.mark.parametrize("label", ["=SUM(1,2)", r"_$\frac$ ../a/b"])
def test_a_label_stays_text(label):
    text = CONFIG.replace("sweep = { l2 = [0, 0.1, 1] }", f"label = '{label}'")
    Path("=$a,b.toml").write_text(f"title = '{label}'\n{text}label = '{label}'\n")
    assert main(["run", "=$a,b.toml"]) == 0
    (out,) = Path("results").iterdir()
    assert re.fullmatch("a_b-[0-9a-f]{8}", out.name)
    (row,) = rows(out / "summary.csv")
    assert row["problem"] == row["method"] == ("'" + label if label[0] == "=" else label)
    figure = plots.draw(store.Store.open(out).load(0), Settings(title=label))
    texts = [*figure.texts, figure.axes[0].title, *figure.legends[0].get_texts()]
    assert [(t.get_text(), t.get_parse_math()) for t in texts] == [(label, False)] * 3


def test_a_sweep_that_is_tuned_keeps_its_best_curve():
    config = CONFIG.replace('"gd"', '"adam"\nsweep = { b1 = [0.99, 0.5, 0.999] }')
    Path("c.toml").write_text(config)
    assert main(["run", "c.toml", "--out", "all"]) == 0
    Path("c.toml").write_text(config + 'tune = "b1"')
    assert main(RUN) == 0
    best = min(rows("all/summary.csv")[:3], key=lambda row: float(row["gap"]))
    kept = rows("out/summary.csv")
    assert len(kept) == 3
    assert {**kept[0], "seconds": None} == {**best, "seconds": None}


def test_an_axis_of_seconds_and_confidence_intervals(measured, capsys):
    Path("c.toml").write_text('axes = ["seconds"]\nband = "confidence"' + CONFIG)
    assert main(RUN) == 0
    kept = store.Store.open(Path("out"))
    (series,) = kept.load(0)
    for run in series.runs:
        assert run.seconds[0] == 0
        assert (np.diff(run.seconds) > 0).all()
    assert float(rows("out/curves.csv")[1]["run_seconds"]) == series.runs[0].seconds[1]

    (axes,) = plots.draw([series], Settings(**kept.record["settings"])).axes
    x, gaps = series.aligned("seconds")
    np.testing.assert_array_equal(axes.lines[0].get_xdata(), x)
    # The interval is for the logarithm of the mean, so it stays on the axis.
    ends = [stats.ttest_1samp(g / g.mean(), 0).confidence_interval() for g in gaps.T if np.ptp(g)]
    lowest = np.min(gaps.mean(0)[np.ptp(gaps, axis=0) > 0] * np.exp(np.array(ends)[:, 0] - 1))
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert axes.get_ylim()[0] < band.min() == pytest.approx(max(lowest, series.floor))

    # Another band is another figure of the same results. Untimed runs are other results.
    measured.clear()
    Path("c.toml").write_text('axes = ["seconds", "iterations"]' + CONFIG)
    assert main(RUN) == 0
    assert not measured
    Path("c.toml").write_text(CONFIG)
    assert main(RUN) != 0
    Path("c.toml").write_text('unit = "seconds"' + CONFIG)
    assert main(RUN) != 0
    assert "a budget cannot be in seconds" in capsys.readouterr().err

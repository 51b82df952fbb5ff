"""The command that lists what has got worse since an earlier commit."""

import subprocess

import pytest

from experiments.compare.__main__ import ROOT, main
from experiments.compare.records import Record, worse

BEFORE = Record("solved", gap=0.8, count=20, time=2.0)


@pytest.mark.parametrize(
    ("after", "ways"),
    [
        (Record("solved", 1.5, 27, 2.4), None),
        (Record("solved", 1.7, 28, 2.0), ["gap 0.8 became 1.7", "count 20 became 28"]),
        (Record("solved", float("nan"), 5, 2.6), ["gap 0.8 became nan", "time 2 became 2.6"]),
        (Record("FALSE", note="CONVERGED"), ["solved became FALSE CONVERGED"]),
        (None, ["solved became raised (no record)"]),
    ],
)
def test_what_counts_as_worse(after, ways):
    assert worse({"case": BEFORE}, {"case": after} if after else {}).get("case") == ways


def test_a_failure_that_is_mended_is_not_worse_for_its_steps():
    assert worse({"case": Record("failed", 50.0, 3)}, {"case": BEFORE}) == {}


@pytest.mark.thorough
def test_it_shows_the_chain_that_a_release_froze(capsys):
    if subprocess.run(["git", "cat-file", "-e", "0386ce2"], cwd=ROOT).returncode:
        pytest.skip("needs the project's git history")
    assert main(["bd029d8", "0386ce2", "--only", "chains"])
    listed = capsys.readouterr().out
    assert "from zero, large decay, unclipped, full batches: solved became FALSE" in listed

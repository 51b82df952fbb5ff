"""The worked examples run, draw their plots, and find what theory says."""

import runpy

import matplotlib
import numpy as np
import pytest

from extranewton_jax.cli import main
from tests.examples import ROOT


@pytest.fixture
def run(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)

    def names_of(example):
        names = runpy.run_path(str(ROOT / "examples" / f"{example}.py"))
        assert (tmp_path / f"{example}.png").read_bytes().startswith(b"\x89PNG")
        return names

    return names_of


@pytest.mark.thorough
def test_portfolio(run):
    names = run("portfolio")
    weights = names["weights"]
    np.testing.assert_allclose(weights.sum(1), 1)
    assert weights.reshape(-1, 4, 5).sum(2).max() == pytest.approx(0.35)
    assert (np.diff(names["result"].value) < 1e-9).all()
    variances, bears = np.sum(weights @ names["covariance"] * weights, 1), names["risk_price"] > 0
    np.testing.assert_allclose(variances[bears], names["risks"][bears] ** 2, rtol=1e-12)
    assert bears.any()
    assert (weights == names["held"]).any()


@pytest.mark.thorough
def test_denoise(run):
    names = run("denoise")
    before, after = (np.std(names["images"][k] - names["clean"]) for k in ("counts", "denoised"))
    assert after < before / 2


def test_l1_path(run):
    names = run("l1_path")
    X, y, kept = names["X"], names["y"], np.any(names["path"].params["coef"] != 0, axis=1)
    np.testing.assert_array_equal(
        kept, names["weights"] < np.abs((y - y.mean()) @ X).max() / len(y)
    )


def test_maximum_entropy(run):
    names = run("maximum_entropy")
    result, moments = names["result"], names["moments"]
    np.testing.assert_allclose(moments @ result.params, [1, 0, 1, 0.1], atol=1e-9)
    np.testing.assert_allclose(result.params, np.exp(-1 - result.multipliers @ moments), atol=1e-6)


def test_hyperparameter(run):
    names = run("hyperparameter")
    assert names["losses"][-1] < names["losses"][0] / 2
    assert abs(names["slope"]) < 1e-3


def test_linear_probe(run):
    names = run("linear_probe")
    assert 0 < names["gaps"][-1] < 2e-3
    assert (names["estimates"][5:] > names["gaps"][5:] / 3).all()


def test_body_and_head(run):
    names = run("body_and_head")
    assert names["losses"][-1] < min(names["adam_losses"][-1], 0.05)


@pytest.mark.thorough
def test_the_variant_races_through_its_config(tmp_path):
    config = ROOT / "examples" / "variant.toml"
    assert config.read_text("utf-8") in (ROOT / "docs" / "variants.md").read_text("utf-8")
    assert main(["run", str(config), "--quick", "--out", str(tmp_path)]) == 0
    assert "smoothed" in (tmp_path / "summary.csv").read_text("utf-8")

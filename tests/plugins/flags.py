"""Cheap compilation for most tests, and XLA's defaults for those marked `default_flags`.

The suite's time is nearly all compilation, of which LLVM's optimisation is two fifths.
"""

import jax
import pytest

_SETTING = "jax_disable_most_optimizations"


def pytest_configure(config):
    config.addinivalue_line("markers", "default_flags: compile with XLA's defaults, as users do")


def _choose_for(node):
    cheap = node.get_closest_marker("default_flags") is None
    if cheap != jax.config.values[_SETTING]:
        jax.clear_caches()  # They do not tell programs apart by this setting.
        jax.config.update(_SETTING, cheap)
    return cheap


@pytest.fixture(autouse=True, scope="module")
def _choose_flags_for_fixtures(request):
    _choose_for(request.node)


@pytest.fixture(autouse=True)
def _choose_flags(request, monkeypatch):
    monkeypatch.setenv(_SETTING.upper(), str(_choose_for(request.node)))  # for child processes

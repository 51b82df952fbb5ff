"""Cheap compilation for most tests, and XLA's defaults for those marked `default_flags`.

The suite's time is nearly all compilation, of which LLVM's optimisation is two fifths. Many
small programs recur from file to file, so a run keeps them in a folder that its processes share.
"""

import os
import tempfile

import jax
import pytest

_SETTING = "jax_disable_most_optimizations"
_CACHE = "jax_compilation_cache_dir"


def pytest_configure(config):
    config.addinivalue_line("markers", "default_flags: compile with XLA's defaults, as users do")
    if _CACHE.upper() not in os.environ:
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ[_CACHE.upper()] = folder.name
    jax.config.update(_CACHE, os.environ[_CACHE.upper()])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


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

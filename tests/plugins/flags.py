"""Cheap compilation for most tests, and XLA's defaults for those marked `default_flags`.

The suite's time is nearly all compilation, which the cheap options halve. XLA reads XLA_FLAGS once
in a process, so they are added to each compilation instead, on top of whatever XLA_FLAGS holds.
That takes a private function of JAX's. Without it every test gets the defaults, and is only slower.
"""

import importlib
import os

import jax
import pytest

from extranewton_jax.base.compiler import has_option, quick_options

_CHEAP = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,  # The other core has a test of its own.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
}
_in_force = {}


def pytest_configure(config):
    config.addinivalue_line("markers", "default_flags: compile with XLA's defaults, as users do")


@pytest.fixture(scope="session")
def cheap_options():
    """The options that unmarked tests compile with; empty if this JAX takes none of them."""
    try:
        compiler = importlib.import_module("jax._src.compiler")
        original = compiler.get_compile_options
    except (ImportError, AttributeError):
        return {}

    quick = [quick_options(1), quick_options(1, False), quick_options(0, False)]

    def with_those_in_force(*args, **kwargs):
        options = original(*args, **kwargs)
        own = dict(options.env_option_overrides)
        # The options that `minimize` gives a small problem yield to these; any others stand.
        merged = own | _in_force if own in quick else _in_force | own
        options.env_option_overrides = [*merged.items()]
        return options

    # This also has XLA read XLA_FLAGS, before `_choose_flags` extends it for child processes.
    known = {name: value for name, value in _CHEAP.items() if has_option(name, value)}
    compiler.get_compile_options = with_those_in_force
    return known


def _put_in_force(options):
    if options != _in_force:
        jax.clear_caches()  # They do not tell programs apart by these options.
        _in_force.clear()
        _in_force.update(options)


def _options_for(node, cheap_options):
    return {} if node.get_closest_marker("default_flags") else cheap_options


@pytest.fixture(autouse=True, scope="module")
def _choose_flags_for_fixtures(request, cheap_options):
    _put_in_force(_options_for(request.node, cheap_options))


@pytest.fixture(autouse=True)
def _choose_flags(request, cheap_options, monkeypatch):
    _put_in_force(_options_for(request.node, cheap_options))
    flags = [f"--{name}={str(value).lower()}" for name, value in _in_force.items()]
    monkeypatch.setenv("XLA_FLAGS", " ".join([*flags, os.environ.get("XLA_FLAGS", "")]).strip())

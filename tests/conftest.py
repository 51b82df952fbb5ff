"""What every test runs under: x64, cheap compilation, and on request nudged starts."""

import gc
import os
from pathlib import Path

# LAPACK's threads spin against those of the other test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)
# Tracing makes millions of objects, and lowering attaches a traceback to each operation.
gc.set_threshold(200_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

pytest_plugins = ["tests.plugins.flags", "tests.plugins.nudge", "tests.plugins.workers"]


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real LIBSVM files. Tests that ask for it skip when there is none."""
    folder = os.environ.get("EXTRANEWTON_DATA")
    if not folder or not (Path(folder) / "a1a").exists():
        pytest.skip("needs real data: set EXTRANEWTON_DATA to a folder holding the LIBSVM files")
    return Path(folder)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA is asked to compile a program."""
    seen, listening = [], [True]

    def listen(event, duration, **details):
        if listening and event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    listening.clear()


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each program holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
    gc.collect()

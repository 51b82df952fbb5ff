import os
from importlib.metadata import version
from pathlib import Path

# The suite's time is nearly all compilation. These flags halve it; XLA aborts on a flag that it
# does not know, so they are set only for releases known to have them.
if version("jaxlib").startswith(("0.7.", "0.8.", "0.9.", "0.10.")):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0"
    )
# LAPACK's threads spin against those of the other test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real LIBSVM files. Tests that ask for it skip when there is none."""
    folder = os.environ.get("EXTRANEWTON_DATA")
    if not folder or not (Path(folder) / "a1a").exists():
        pytest.skip("needs real data: set EXTRANEWTON_DATA to a folder holding the LIBSVM files")
    return Path(folder)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles a program."""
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

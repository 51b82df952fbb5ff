import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real LIBSVM files. Tests that ask for it skip when there is none."""
    folder = os.environ.get("EXTRANEWTON_DATA")
    if not folder or not (Path(folder) / "a1a").exists():
        pytest.skip("needs real data: set EXTRANEWTON_DATA to a folder holding the LIBSVM files")
    return Path(folder)

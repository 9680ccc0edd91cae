import os
from importlib import import_module
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

from tests import public_data

ROOT = Path(__file__).resolve().parents[1]
os.environ.setdefault("NUMBA_CACHE_DIR", str(ROOT / ".cache" / "numba"))


def pytest_configure(config):
    # Once, before the workers start, or each of them would compile everything.
    if not hasattr(config, "workerinput"):
        import_module("subgrad.methods.precompile").compile_on_first_use()
    else:
        # The workers fill the cores, so BLAS's own threads would only wait for each other.
        import_module("scipy.linalg")
        threadpool_limits(1)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data sets: $SUBGRAD_TEST_DATA, if that is set."""
    folder = public_data.FOLDER
    if not folder.is_dir():
        pytest.skip("the public test data is not here; set SUBGRAD_TEST_DATA to its folder")
    return folder

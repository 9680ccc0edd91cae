import hashlib
import os
from importlib import import_module
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

from tests import public_data

ROOT = Path(__file__).resolve().parents[1]
KERNEL_SIGNS = (b"subgrad.compiled", b"subgrad.structs", b"numba", b"def kernel(")


def _kernel_digest():
    digest = hashlib.sha256()
    for path in sorted((ROOT / "src").rglob("*.py")):
        source = path.read_bytes()
        if any(sign in source for sign in KERNEL_SIGNS):
            digest.update(source)
    return digest.hexdigest()[:16]


# Numba's cache does not notice a changed callee in another file.
os.environ.setdefault("NUMBA_CACHE_DIR", str(ROOT / ".cache" / "numba" / _kernel_digest()))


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

"""A cached kernel is never used after something that it was built from has changed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import subgrad

FILES = {
    "sizes.py": "from enum import IntEnum\nSLOT = 1\nSCALE = 2.0\nclass Kind(IntEnum):\n  A = 3\n",
    "helpers.py": (
        "from subgrad.compiled import inlined\nOFFSET = 5.0\n"
        "@inlined\ndef inner(x):\n  return x + OFFSET\n"
        "@inlined\ndef outer(x):\n  return inner(x) * 7.0\n"
    ),
    "main.py": (
        "from subgrad import sizes\nfrom subgrad.compiled import kernel\n"
        "from subgrad.helpers import outer\nfrom subgrad.sizes import SCALE, Kind\n"
        "@kernel('float64(float64)')\ndef f(x):\n"
        "  return outer(x) * SCALE + sizes.SLOT + Kind.A.value\n"
        "print(f(1.0), f.py_func.__qualname__, sum(f.stats.cache_hits.values()))\n"
    ),
}


@pytest.fixture
def package(tmp_path):
    """A small package under our name, with our compiler and one kernel."""
    folder = tmp_path / "subgrad"
    folder.mkdir()
    for name in ("compiled.py", "kernel_key.py", "uncompiled.py"):
        shutil.copy(Path(subgrad.__file__).with_name(name), folder)
    for name, source in ({"__init__.py": ""} | FILES).items():
        (folder / name).write_text(source)
    return folder


def run(package):
    settings = {"PYTHONPATH": str(package.parent), "NUMBA_CACHE_DIR": str(package / "cache")}
    command = [sys.executable, "-B", "-c", "import subgrad.main"]
    value, name, hits = subprocess.check_output(command, env=os.environ | settings).split()
    return float(value), name, int(hits)


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def test_a_change_in_another_file_compiles_again_and_only_if_it_matters(package):
    value, name, hits = run(package)
    assert (value, hits) == (88.0, 0)
    edit(package / "sizes.py", "SLOT = 1", "UNUSED = 0\nSLOT = 1")
    assert run(package) == (88.0, name, 1)
    for file, old, new, right in [
        ("sizes.py", "SLOT = 1", "SLOT = 2", 89.0),
        ("sizes.py", "SCALE = 2.0", "SCALE = 1.0", 47.0),
        ("sizes.py", "A = 3", "A = 4", 48.0),
        ("helpers.py", "OFFSET = 5.0", "OFFSET = 0.0", 13.0),
        ("helpers.py", "x + OFFSET", "x + OFFSET + x", 20.0),
    ]:
        edit(package / file, old, new)
        assert run(package)[0] == right, new

"""Compiling every kernel on first use, so that no later model waits for the compiler."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path
from pkgutil import walk_packages

from subgrad.loading import without_collection

# The bundle's kernels take as long as all the others, so a second process compiles them meanwhile.
_ASIDE = "subgrad.methods.bundle.engine"
_PACKAGES = ("subgrad.methods", "subgrad.model.spectral")
# Few programs need these: one has kernels of its own, and one imports Dask.
_ON_DEMAND = (".coordinate.kernels", ".coordinate.descent", ".screening.lazy")


@cache
def compile_on_first_use() -> None:
    """Compile everything if the cache is new. SUBGRAD_LAZY_COMPILE=1 turns this off."""
    if os.environ.get("SUBGRAD_LAZY_COMPILE") == "1":
        return
    with without_collection():
        from subgrad.compiled import is_cache_new

        if not is_cache_new():
            return
    with _imported_aside(_ASIDE):
        import_module("subgrad.evaluate.plugins").compile_atoms()
        # Kernels compile on import, and engines import some of theirs late.
        for name in _module_names():
            if not name.startswith(_ASIDE.removesuffix("engine")):
                import_module(name)
    import_module(_ASIDE)


def _module_names() -> Iterator[str]:
    for package in _PACKAGES:
        for module in walk_packages(import_module(package).__path__, f"{package}."):
            if not module.name.endswith(_ON_DEMAND):
                yield module.name


@contextmanager
def _imported_aside(module: str) -> Iterator[None]:
    """Import `module` in another process during the block. Failing there only costs time."""
    # In a frozen or embedding program, sys.executable is that program.
    if not Path(sys.executable or "").name.lower().startswith("python"):
        yield
        return
    program = f"import sys; sys.path[:] = sys.argv[1:]; import {module}"
    quiet = subprocess.DEVNULL
    command = [sys.executable, "-c", program, *map(str, sys.path)]
    with subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet) as child:
        try:
            yield
            child.wait()
        finally:
            child.kill()

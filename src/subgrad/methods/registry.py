"""Every method by name. An engine is imported, and so compiled, when it is first needed."""

import os
from functools import cache
from importlib import import_module
from pkgutil import walk_packages

from subgrad.methods.engine import Engine

ENGINES = {
    "sg": "subgrad.methods.paper.sg:Sg",
    "single_dsg": "subgrad.methods.paper.dsg:SingleDsg",
    "multi_dsg": "subgrad.methods.paper.dsg:MultiDsg",
    "pds": "subgrad.methods.paper.pds:Pds",
    "bundle": "subgrad.methods.bundle.engine:Bundle",
    "alm": "subgrad.methods.alm.engine:Alm",
    "low_rank": "subgrad.methods.low_rank.engine:LowRank",
}


def engine_class(name: str) -> type[Engine]:
    """The engine registered under `name`."""
    module, _, class_name = ENGINES[name].partition(":")
    return getattr(import_module(module), class_name)


@cache
def compile_everything() -> None:
    """Fill the cache with every kernel, so that no later model waits for the compiler.

    SUBGRAD_LAZY_COMPILE=1 turns this off, for those who are editing kernels.
    """
    if os.environ.get("SUBGRAD_LAZY_COMPILE") == "1":
        return
    import_module("subgrad.evaluate.plugins").compile_atoms()
    # Kernels compile on import, and engines import some of theirs late.
    for package in map(import_module, ("subgrad.methods", "subgrad.model.spectral")):
        for module in walk_packages(package.__path__, f"{package.__name__}."):
            import_module(module.name)

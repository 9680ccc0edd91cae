"""Late imports of optional dependencies."""

from importlib import import_module
from types import ModuleType


class MissingExtraError(ImportError):
    """An optional dependency is not installed; the message gives the command that installs it."""


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, which the optional extra `extra` provides."""
    package = module.partition(".")[0]
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        requirement = {"sklearn": "scikit-learn", "dask": '"dask[array,distributed]"'}
        raise MissingExtraError(
            f"this feature needs {package}, from subgrad's {extra!r} extra: run "
            f"`pip install {requirement.get(extra, package)}`, or "
            f'`pip install ".[{extra}]"` in a clone of subgrad (subgrad[{extra}])'
        ) from error

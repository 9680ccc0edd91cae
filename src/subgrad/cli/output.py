"""What the commands print, and how they exit."""

import json
import math
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from subgrad.solve.result import Result

SUCCESS, FAILURE, BAD_INPUT, AT_LIMIT, NO_SOLUTION, INTERRUPTED = 0, 1, 2, 3, 4, 130
_EXIT_CODES = {
    "optimal": SUCCESS,
    "target_reached": SUCCESS,
    "iteration_limit": AT_LIMIT,
    "time_limit": AT_LIMIT,
    "stalled": AT_LIMIT,
    "infeasible": NO_SOLUTION,
    "unbounded": NO_SOLUTION,
    "interrupted": INTERRUPTED,
}
_SUMMARY = (
    "status", "success", "message", "fun", "infeasibility", "gap", "lower_bound", "method", "nit",
    "nfev", "time",
)  # fmt: skip

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


def exit_code(status: str) -> int:
    """The exit code for a solve that ended with `status`."""
    return _EXIT_CODES.get(status, FAILURE)


def shows_progress() -> bool:
    """Progress goes to standard error, and only on a terminal."""
    return sys.stderr.isatty()


def summary(result: "Result") -> dict[str, Any]:
    """A result's scalar fields."""
    return {name: getattr(result, name) for name in _SUMMARY}


def print_json(record: dict[str, Any]) -> None:
    """Print strict JSON, with null for NaN and inf."""
    click.echo(json.dumps(_strict(record), allow_nan=False))


def check_writable(path: Path | None) -> None:
    """Fail before the work, not after it, if `path` cannot be written."""
    if path is None or (path.exists() and not path.is_file() and not path.is_dir()):
        return
    folder = path.resolve().parent
    if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        reason = "it is a folder" if path.is_dir() else f"{folder} is not a writable folder"
        raise click.UsageError(f"cannot write {path}: {reason}")


def _strict(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

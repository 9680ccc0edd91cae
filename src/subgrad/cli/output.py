"""What the commands print, and how they exit."""

import io
import json
import math
import os
import sys
from collections.abc import Iterable, Iterator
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
    "status", "success", "message", "fun", "infeasibility", "gap", "lower_bound", "upper_bound",
    "method", "nit", "nfev", "time",
)  # fmt: skip
_OUTPUTS = ("save", "plot", "csv", "checkpoint")
# A run may save its result over the one that it resumes.
_REPLACEABLE = ("warm_start",)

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


def replace_unprintable() -> None:
    """Print "?" for a letter that the output's encoding lacks, instead of failing."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not can_print("\N{REPLACEMENT CHARACTER}"):
        sys.stdout.reconfigure(errors="replace")


def can_print(text: str) -> bool:
    """Whether the encoding of standard output has every letter of `text`."""
    try:
        text.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except UnicodeEncodeError:
        return False
    return True


def check_writable(path: Path | None, unnamed: Iterable[Path] = ()) -> None:
    """Fail before the work if the output `path` cannot be written, or would replace an input.

    Every other file that the running command names counts, so no command has to list its inputs.
    `path` is the value of one of its options, as click gave it. `unnamed` are further inputs.
    """
    if path is None or (path.exists() and not path.is_file() and not path.is_dir()):
        return
    folder = path.resolve().parent
    if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        reason = "it is a folder" if path.is_dir() else f"{folder} is not a writable folder"
        raise click.UsageError(f"cannot write {path}: {reason}")
    given = click.get_current_context().params
    own = next(name for name, value in given.items() if value is path)
    for name, other in (*_named_files(given), *(("", each) for each in unnamed)):
        if name != own and name not in _REPLACEABLE and _is_same_file(path, other):
            role = f"the output of --{name}," if name in _OUTPUTS else "the input"
            raise click.UsageError(f"--{own} would overwrite {role} {other}")


def _named_files(parameters: dict[str, Any]) -> Iterator[tuple[str, Path]]:
    for name, value in parameters.items():
        if isinstance(value, Path):
            yield name, value
    if Path(problem := parameters.get("name", "")).suffix or problem == "-":  # not in the catalog
        yield "name", Path(problem)
    for argument in parameters.get("arguments", ()):  # of a .py model, perhaps as --data=FILE
        for word in (argument, argument.partition("=")[2]):
            if os.path.isfile(word):
                yield "arguments", Path(word)


def _is_same_file(path: Path, other: Path) -> bool:
    try:
        status = os.fstat(sys.stdin.fileno()) if str(other) == "-" else other.stat()
        return os.path.samestat(path.stat(), status)
    except (OSError, AttributeError):  # a file does not exist yet, or there is no standard input
        return os.path.realpath(path) == os.path.realpath(other)


def _strict(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

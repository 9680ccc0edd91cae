"""The PROBLEM argument, and the options that `solve` and `compare` share."""

import re
import runpy
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from subgrad.errors import ModelError

if TYPE_CHECKING:
    from subgrad.io.smps.program import TwoStageProgram
    from subgrad.solve.problem import Problem

problem_argument = click.argument("name", metavar="PROBLEM")
model_arguments = click.argument("arguments", metavar="[-- MODEL ARGUMENTS]", nargs=-1)
seed_option = click.option("--seed", default=0, help="Of a random catalog problem, or of a sample.")
max_iter_option = click.option("--max-iter", type=float, metavar="N", help="The most steps.")
time_limit_option = click.option("--time-limit", type=float, help="The most seconds.")
FILE = click.Path(path_type=Path)
tol_option = click.option("--tol", default=1e-6, show_default=True, help="The tolerance.")
_SDPA_SUFFIXES = (".dat-s", ".sdpa", ".gz", ".bz2", ".xz")
_SMPS_OPTIONS = ("time", "stoch", "scenarios", "validate")


class Loaded(NamedTuple):
    problem: "Problem"
    x0: Any = None
    optimum: float | None = None
    program: "TwoStageProgram | None" = None  # of SMPS files


def load_problem(name: str, arguments: tuple[str, ...], seed: int, **reading: Any) -> Loaded:
    """A catalog problem, a Python model, or a file. `reading` has the options for MPS and SMPS."""
    is_mps = _has_suffix(name, "mps|lp|qps")
    is_smps = _has_suffix(name, "cor|core") or (
        is_mps and bool(reading.get("time") or reading.get("stoch"))
    )
    relax = reading.get("relax", False)
    for option in () if is_smps else _SMPS_OPTIONS:
        if reading.get(option) is not None:
            hint = "; for a limit in seconds use --time-limit" * (option == "time")
            raise click.UsageError(f"--{option} is for a program in SMPS files (FILE.cor){hint}")
    if relax and not (is_mps or is_smps):
        raise click.UsageError("--relax is for MPS, LP and SMPS files")
    if name.lower().endswith(".py"):
        return _run_model_file(Path(name), arguments)
    if arguments:
        raise click.UsageError(f"only a .py model takes arguments, and {name} got {arguments[0]!r}")
    if is_smps:
        from subgrad.io.smps.program import TwoStageProgram

        program = TwoStageProgram(name, reading.get("time"), reading.get("stoch"), relax)
        return Loaded(program.problem(reading.get("scenarios"), seed), program=program)
    if is_mps:
        from subgrad.io.mps import read_mps

        return Loaded(read_mps(name, relax=relax))
    if _has_suffix(name, "tim|time|sto|stoch"):
        raise click.UsageError(f"name the core file (FILE.cor), and {name} with --time or --stoch")
    if name == "-" or name.lower().endswith(_SDPA_SUFFIXES):
        from subgrad.io.sdpa import read_sdpa

        return Loaded(read_sdpa(name))
    if Path(name).suffix or Path(name).name != name:
        raise ModelError(
            f"{name} is not a .py model, a .dat-s file or a catalog name, nor a .mps, .lp or .cor "
            "file"
        )
    from subgrad.catalog import load

    entry = load(name, seed)
    return Loaded(entry.problem, entry.x0, entry.optimum)


def model_output_to_stderr() -> Any:
    """Keep what a model or its oracles print out of the command's own output."""
    return redirect_stdout(sys.stderr)


def _has_suffix(name: str, suffixes: str) -> bool:
    return bool(re.search(rf"\.({suffixes})(\.gz|\.bz2|\.xz)?$", name, re.IGNORECASE))


def _run_model_file(path: Path, arguments: tuple[str, ...]) -> Loaded:
    from subgrad.model.data import finite_number
    from subgrad.solve.problem import Problem

    if not path.is_file():
        raise ModelError(f"no such file: {path}")
    try:
        with _as_script(path, arguments), model_output_to_stderr():
            defined = runpy.run_path(str(path))
    except SystemExit as exit_request:
        if isinstance(exit_request.code, str):
            raise ModelError(exit_request.code) from None
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        where = f"{path}, line {lines[-1]}" if lines else str(path)
        raise ModelError(f"{where}: {type(error).__name__}: {error}") from None
    if not isinstance(defined.get("problem"), Problem):
        raise ModelError(
            f"{path} must define `problem`, a subgrad.Problem, outside any test of __name__"
        )
    optimum = defined.get("optimum")
    optimum = None if optimum is None else finite_number(optimum, f"`optimum` in {path}")
    return Loaded(defined["problem"], defined.get("x0"), optimum)


@contextmanager
def _as_script(path: Path, arguments: tuple[str, ...]) -> Iterator[None]:
    """A model file sees its arguments, and imports its neighbours, as a script does."""
    original = sys.argv
    sys.argv = [str(path), *arguments]
    sys.path.insert(0, str(path.resolve().parent))
    try:
        yield
    finally:
        sys.argv = original

"""``subgrad solve``."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from subgrad.cli import output, problems
from subgrad.errors import OracleError

if TYPE_CHECKING:
    from subgrad.io.smps.program import Estimate
    from subgrad.solve.result import Result

# Of more columns only those that are not 0 are printed, and no more unless they are a first stage.
_MOST_PRINTED = 200
_READING = ("time", "stoch", "scenarios", "validate", "relax")


@click.command()
@problems.problem_argument
@problems.model_arguments
@click.option(
    "-m", "--method", default="auto", show_default=True,
    help="Such as bundle, benders, highs, alm, low_rank, multi_dsg or pds.",
)  # fmt: skip
@click.option(
    "-o", "--option", "options", multiple=True, metavar="NAME=VALUE",
    help="An option of the method, such as s=1.5. Repeat for more.",
)  # fmt: skip
@problems.tol_option
@problems.max_iter_option
@problems.time_limit_option
@click.option("--target", type=float, help="Stop at a feasible point whose value is this low.")
@problems.seed_option
@click.option("--warm-start", type=problems.FILE, metavar="FILE", help="Start from a saved result.")
@click.option(
    "--save", type=problems.FILE, metavar="FILE", help="Save the result, however the run ends."
)
@click.option(
    "--checkpoint", type=problems.FILE, metavar="FILE",
    help="Keep the result and its cuts here as the run goes.",
)  # fmt: skip
@click.option("--keep-cuts", is_flag=True, help="Go on with the cuts of --warm-start.")
@click.option("--time", type=problems.FILE, metavar="FILE", help="SMPS: the time file.")
@click.option("--stoch", type=problems.FILE, metavar="FILE", help="SMPS: the stoch file.")
@click.option("--scenarios", type=float, metavar="N", help="SMPS: sample this many scenarios.")
@click.option(
    "--validate", type=float, metavar="N",
    help="SMPS: estimate the solution's cost on this many fresh scenarios.",
)  # fmt: skip
@click.option("--relax", is_flag=True, help="Take a file's integer columns as continuous.")
@click.option(
    "--master", multiple=True, metavar="PATTERN",
    help="Decompose by Benders, with these columns first, as in 'open*'. Repeat for more.",
)  # fmt: skip
@output.json_option
def solve(
    name: str,
    arguments: tuple[str, ...],
    options: tuple[str, ...],
    seed: int,
    warm_start: Path | None,
    save: Path | None,
    checkpoint: Path | None,
    master: tuple[str, ...],
    as_json: bool,
    **settings: Any,
) -> None:
    """Solve a problem.

    PROBLEM is a catalog name (see `subgrad list`), a .py file that defines `problem` and perhaps
    `x0`, an MPS or LP file (.mps, .lp), the core of SMPS files (.cor), or an SDPA file (.dat-s; -
    is standard input). A data file may be compressed. Arguments after PROBLEM go to the .py file.
    """
    from subgrad.experiments.contender import parse_options
    from subgrad.model.data import whole_number
    from subgrad.solve.result import load_result

    reading = {option: settings.pop(option) for option in _READING}
    if (fresh := reading["validate"]) is not None:
        fresh = whole_number(fresh, "--validate", least=2)
    if settings["keep_cuts"] and not warm_start:
        raise click.UsageError("--keep-cuts needs --warm-start FILE, which holds the cuts")
    for path in (save, checkpoint):
        output.check_writable(path)
    loaded = problems.load_problem(name, arguments, seed, **reading)
    for path in (save, checkpoint) if loaded.program else ():
        output.check_writable(path, loaded.program.files if loaded.program else ())
    if master:
        settings["master"] = list(master)
        settings["method"] = "benders" if settings["method"] == "auto" else settings["method"]
    settings |= {"checkpoint": checkpoint} if checkpoint else {}
    settings |= {"warm_start": load_result(warm_start)} if warm_start else {"x0": loaded.x0}
    settings |= {"verbose": output.shows_progress(), **parse_options(options)}
    result = estimate = None
    try:
        with problems.model_output_to_stderr():
            result = loaded.problem.solve(**settings)
        code = output.exit_code(result.status)
        if fresh and loaded.program and code in (output.SUCCESS, output.AT_LIMIT):
            estimate = loaded.program.estimate(result.x, fresh, seed)
    except OracleError as error:
        result = result or error.result
        raise
    finally:
        if result is not None:
            (_print_json if as_json else _print)(name, loaded, result, master, estimate)
            if save:
                result.save(save)
    sys.exit(code)


def _by_name(
    loaded: problems.Loaded, result: "Result", master: tuple[str, ...]
) -> dict[str, float]:
    """The values of a file's columns, or of those that `master` names."""
    x, *others = loaded.problem.variables
    if others or not x.names:
        return {}
    shown = sorted({j for each in master for j in x.matching(each)}) or range(x.size)
    return {x.names[j]: float(result.x[j]) + 0.0 for j in shown}


def _print_json(
    name: str,
    loaded: problems.Loaded,
    result: "Result",
    master: tuple[str, ...],
    estimate: "Estimate | None",
) -> None:
    record = {"problem": name, **output.summary(result), "optimum": loaded.optimum, "x": result.x}
    record |= {"nodes": result.nodes} if result.nodes else {}
    record |= {"solution": values} if (values := _by_name(loaded, result, ())) else {}
    record |= {"validation": estimate._asdict()} if estimate else {}
    output.print_json(record)


def _print(
    name: str,
    loaded: problems.Loaded,
    result: "Result",
    master: tuple[str, ...],
    estimate: "Estimate | None",
) -> None:
    values = _by_name(loaded, result, master)
    click.echo(repr(result).partition("\n            x  ")[0] if values else repr(result))
    if loaded.optimum is not None:
        click.echo(f"known optimum  {loaded.optimum:.10g}")
    if estimate and estimate.infeasible:
        click.echo(
            f"   validation  {estimate.infeasible:,} of {estimate.scenarios:,} fresh scenarios "
            "have no feasible second stage; solve with more scenarios"
        )
    elif estimate:
        click.echo(
            f"   validation  {estimate.mean:.10g} on {estimate.scenarios:,} fresh scenarios, 95% "
            f"interval {estimate.lower:.10g} to {estimate.upper:.10g}"
        )
    if values and output.exit_code(result.status) != output.NO_SOLUTION:
        _print_columns(values, is_first_stage=bool(master or loaded.program))


def _print_columns(values: dict[str, float], is_first_stage: bool) -> None:
    kept = [name for name, value in values.items() if value or len(values) <= _MOST_PRINTED]
    shown = kept if is_first_stage else kept[:_MOST_PRINTED]
    width = max(map(len, shown), default=0)
    click.echo("\nfirst stage" if is_first_stage else "\nsolution")
    for name in shown:
        text = "".join(letter if letter.isprintable() else "?" for letter in name)
        click.echo(f"  {text:{width}}  {values[name]:.10g}")
    if len(shown) < len(kept):
        click.echo(f"  and {len(values) - len(shown):,} more columns; --json gives them all")
    elif len(shown) < len(values):
        click.echo(f"  the other {len(values) - len(shown):,} columns are 0")

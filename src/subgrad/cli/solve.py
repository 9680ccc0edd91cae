"""``subgrad solve``."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from subgrad.cli import output, problems
from subgrad.errors import OracleError

if TYPE_CHECKING:
    from subgrad.solve.result import Result


@click.command()
@problems.problem_argument
@problems.model_arguments
@click.option(
    "-m", "--method", default="auto", show_default=True,
    help="auto, bundle, alm, low_rank, sg, single_dsg, multi_dsg, pds or subgradient.",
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
@output.json_option
def solve(
    name: str,
    arguments: tuple[str, ...],
    options: tuple[str, ...],
    seed: int,
    warm_start: Path | None,
    save: Path | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Solve a problem.

    PROBLEM is a catalog name (see `subgrad list`), a .py file that defines `problem` and perhaps
    `x0`, or an SDPA file (.dat-s, perhaps with .gz, .bz2 or .xz; - is standard input). Arguments
    after it go to the .py file.
    """
    from subgrad.experiments.contender import parse_options
    from subgrad.solve.result import load_result

    output.check_writable(save)
    problem, x0, optimum = problems.load_problem(name, arguments, seed)
    settings |= {"warm_start": load_result(warm_start)} if warm_start else {"x0": x0}
    settings |= {"verbose": output.shows_progress(), **parse_options(options)}
    try:
        with problems.model_output_to_stderr():
            result = problem.solve(**settings)
    except OracleError as error:
        if error.result is not None:
            _report(name, error.result, optimum, save, as_json)
        raise
    _report(name, result, optimum, save, as_json)
    sys.exit(output.exit_code(result.status))


def _report(
    name: str, result: "Result", optimum: float | None, save: Path | None, as_json: bool
) -> None:
    if as_json:
        record = {"problem": name, **output.summary(result), "optimum": optimum, "x": result.x}
        output.print_json(record)
    else:
        click.echo(repr(result))
        if optimum is not None:
            click.echo(f"known optimum  {optimum:.10g}")
    if save:
        result.save(save)

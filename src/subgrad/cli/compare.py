"""``subgrad compare``."""

import sys
from pathlib import Path
from typing import Any

import click

from subgrad.cli import output, problems


@click.command()
@problems.problem_argument
@problems.model_arguments
@click.option(
    "-m", "--method", "methods", multiple=True, metavar="METHOD[:NAME=VALUE,...]",
    help="A method, such as pds:s=1.5. Repeat for more. By default the paper's six settings, our "
    "three restarted ones and auto.",
)  # fmt: skip
@problems.max_iter_option
@problems.time_limit_option
@problems.tol_option
@problems.seed_option
@click.option("--plot", type=problems.FILE, metavar="FILE", help="Save a PNG, SVG or PDF plot.")
@click.option(
    "--against", type=click.Choice(["steps", "evaluations", "time"]), default="steps",
    show_default=True, help="The plot's horizontal axis.",
)  # fmt: skip
@click.option("--csv", type=problems.FILE, metavar="FILE", help="Save the table.")
@output.json_option
def compare(
    name: str,
    arguments: tuple[str, ...],
    methods: tuple[str, ...],
    seed: int,
    plot: Path | None,
    against: str,
    csv: Path | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Compare methods on one problem, under one budget.

    PROBLEM is as for `subgrad solve`. The limits apply to each method.
    """
    from subgrad.experiments.compare import compare as compared

    output.check_writable(plot)
    output.check_writable(csv)
    if plot:
        from subgrad.figures import image_format

        image_format(plot)
    problem, x0, optimum = problems.load_problem(name, arguments, seed)[:3]
    settings |= {"x0": x0, "verbose": output.shows_progress()}
    with problems.model_output_to_stderr():
        found = compared(problem, methods or None, name=name, optimum=optimum, **settings)
    if found.errors and not found.results:
        raise next(iter(found.errors.values()))
    if as_json:
        output.print_json({"problem": name, "optimum": found.optimum, "rows": found.rows})
    else:
        click.echo(repr(found))
    if csv:
        found.to_csv(csv)
    if plot:
        found.plot(plot, against)
        click.echo(f"Saved the plot as {plot}", err=as_json)
    if any(result.status == "interrupted" for result in found.results.values()):
        sys.exit(output.INTERRUPTED)

"""``subgrad reproduce``."""

import os
import re
from pathlib import Path

import click

from subgrad.cli import output, problems
from subgrad.extras import require


@click.command()
@click.option(
    "--out", required=True, type=click.Path(file_okay=False, path_type=Path), metavar="DIR",
    help="The folder for the runs, tables, figures and report.",
)  # fmt: skip
@click.option(
    "--ids",
    multiple=True,
    metavar="IDS",
    help="Only these Ids, as in 1 7 8 or 1,7-9; sdp and learning are the paper's proposals.",
)
@click.argument("more_ids", nargs=-1, metavar="")
@click.option("--quick", is_flag=True, help="Take 500 steps a run, not the paper's counts.")
@click.option("--jobs", type=click.IntRange(min=1), help="Runs at a time; by default one a core.")
@click.option("--published", is_flag=True, help="Only the paper's own runs, with no restarts.")
@problems.seed_option
@output.json_option
def reproduce(
    out: Path,
    ids: tuple[str, ...],
    more_ids: tuple[str, ...],
    quick: bool,
    jobs: int | None,
    published: bool,
    seed: int,
    as_json: bool,
) -> None:
    """Reproduce the paper's tables and figures, with our restarted methods beside its own.

    Each run is saved as it finishes, so the same command resumes after an interruption.
    """
    if more_ids and not ids:
        raise click.UsageError(f"unexpected argument {more_ids[0]!r}; list Ids after --ids")
    chosen = _parse_ids(",".join(ids + more_ids))
    require("matplotlib", "plot")
    from subgrad.experiments.report import overview_grid, write_report
    from subgrad.experiments.reproduce import reproduce as run_experiments

    jobs = jobs or os.cpu_count() or 1
    verbose = output.shows_progress()
    findings = run_experiments(
        out, chosen, quick=quick, jobs=jobs, seed=seed, verbose=verbose, published=published
    )
    report = write_report(findings, out)
    if as_json:
        numbered = [each.experiment.id for each in findings if each.experiment.id is not None]
        output.print_json({"report": str(report), "ids": numbered})
    else:
        click.echo(f"{overview_grid(findings).text()}\n\nThe report is {report}")


def _parse_ids(text: str) -> list[int | str]:
    ids: list[int | str] = []
    for item in text.replace(",", " ").split():
        if item.lower() in ("sdp", "learning"):
            ids.append(item.lower())
            continue
        span = re.fullmatch(r"(\d{1,4})(?:-(\d{1,4}))?", item)
        if not span or int(span[1]) > int(span[2] or span[1]):
            raise click.UsageError(
                f"--ids takes numbers, ranges such as 7-9, sdp and learning, not {item!r}"
            )
        ids += range(int(span[1]), int(span[2] or span[1]) + 1)
    return ids

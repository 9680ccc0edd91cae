"""Writing the reproduction's tables, figures and HTML report."""

import base64
import html
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from subgrad.atomic import write_atomically
from subgrad.experiments.grid import Field, Grid, markdown_text
from subgrad.experiments.paper import REPORTED, SETTINGS, TABLES, relative_gap
from subgrad.experiments.plots import convergence_figure
from subgrad.experiments.reproduce import AUTO, ExperimentRuns
from subgrad.experiments.sequence import last_point
from subgrad.figures import image_bytes

_TITLE = "Four subgradient methods on the problems of Dinh and Mai"
_INTRODUCTION = (
    "The experiments of arXiv:2101.01045, on the problems as its text defines them. As in the "
    "paper, value and infeasibility are those of the last iterate (SG, PDS) or of the weighted "
    "average (SingleDSG, MultiDSG), and gap is |value − optimum| / (1 + the larger of the two "
    "sizes). The optimum is the one that subgrad's default method, auto, certifies; MAD8 is not "
    "convex, and has its best known value instead. A small gap means little beside a large "
    "infeasibility. The paper's own values are given for Ids 7 and 8, where the instance is the "
    "same. It took MultiDSG's infeasibility at the last iterate and let SingleDSG's multiplier "
    "fall, so those figures differ. Methods marked (ours) are not the paper's: they take the same "
    "number of its steps on an equilibrated problem, in epochs that restart from their averages."
)
_NOTES = {
    "sdp": (
        "The paper ends by proposing MultiDSG and PDS for semidefinite programs, with each matrix "
        "inequality as one row on its largest eigenvalue, and tries none. These experiments are "
        "ours: the max-cut bound and the Lovász number of random graphs, from zero."
    ),
    "learning": (
        "It also proposes them for machine learning. These experiments are ours too: linear "
        "classifiers of 20,000 random samples in 30 features, under a limit on one class's loss, "
        "and on the difference between two groups' mean scores. Here a step reads one batch of "
        "about 280 samples, with no learning rate to choose. Every figure is from a full pass at "
        "the average, made whenever the passes on batches have doubled."
    ),
}
_STYLE = (
    "body{font:16px/1.5 system-ui,sans-serif;max-width:70rem;margin:2rem auto;padding:0 1rem;"
    "color:#1a1a1a;background:#fff}table{border-collapse:collapse;margin:1rem 0;"
    "font-variant-numeric:tabular-nums}td,th{padding:.2rem .8rem;border-bottom:1px solid #ddd}"
    "img{max-width:100%}h3{margin:2.5rem 0 0}.wide{overflow-x:auto}"
)
_PROBLEM = (Field("Id", "d"), Field("problem"))
_MEASURED = (
    Field("method"), Field("value", ".6g"), Field("infeasibility", ".1e"), Field("gap", ".1e"),
    Field("steps", "d"), Field("seconds", ".3f"), Field("status"),
)  # fmt: skip
_PAPER = (Field("paper value", ".5g"), Field("paper infeasibility", ".4f"))


def write_report(findings: Sequence[ExperimentRuns], folder: Path) -> Path:
    """Write everything into `folder`, and return the path of the HTML report."""
    for name in ("tables", "figures"):
        (folder / name).mkdir(exist_ok=True)
    overview = overview_grid(findings)
    write_atomically(folder / "tables" / "problems.csv", overview.csv())
    markdown = [f"# {_TITLE}\n", markdown_text(_INTRODUCTION) + "\n", overview.markdown()]
    page = [f"<h1>{_TITLE}</h1>", f"<p>{html.escape(_INTRODUCTION)}</p>", _scrolling(overview)]
    for key, heading in TABLES.items():
        if not (members := [each for each in findings if each.experiment.table == key]):
            continue
        grid = _runs_grid(members)
        write_atomically(folder / "tables" / f"{key}.csv", grid.csv())
        markdown.append(f"## {heading}\n")
        page.append(f"<h2>{heading}</h2>")
        if key in _NOTES:
            markdown.append(markdown_text(_NOTES[key]) + "\n")
            page.append(f"<p>{html.escape(_NOTES[key])}</p>")
        markdown.append(grid.markdown())
        page += [_section(finding, folder) for finding in members]
    write_atomically(folder / "tables" / "tables.md", "\n".join(markdown))
    head = (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{_TITLE}</title>\n<style>{_STYLE}</style>"
    )
    write_atomically(folder / "report.html", "\n".join([head, *page, "</html>\n"]))
    return folder / "report.html"


def overview_grid(findings: Sequence[ExperimentRuns]) -> Grid:
    """Each problem's sizes, steps and optimum, with the time that `auto` took."""
    counts = (Field(title, "d") for title in ("n", "m", "l", "steps"))
    columns = (*_PROBLEM, *counts, Field("optimum", ".7g"), Field("auto's seconds", ".3f"))
    rows = []
    for finding in findings:
        experiment, auto = finding.experiment, finding.results.get(AUTO)
        cells = [*finding.sizes, experiment.steps, finding.optimum, auto and auto.time]
        rows.append([experiment.id, experiment.problem, *cells])
    return Grid(columns, rows)


def _runs_grid(findings: Sequence[ExperimentRuns]) -> Grid:
    has_reported = any(finding.experiment.id in REPORTED for finding in findings)
    rows: list[list[Any]] = []
    for finding in findings:
        experiment = finding.experiment
        labels = (setting.label for setting in SETTINGS)
        reported = dict(zip(labels, REPORTED.get(experiment.id or 0, ()), strict=False))
        for label, result in finding.results.items():
            value, infeasibility = last_point(result)
            row = [experiment.id, experiment.problem, label, value, infeasibility]
            row += [relative_gap(value, finding.optimum), result.nit, result.time]
            row += [str(result.status), *(reported.get(label, (None, None)) * has_reported)]
            rows.append(row)
    return Grid((*_PROBLEM, *_MEASURED, *_PAPER * has_reported), rows)


def _section(finding: ExperimentRuns, folder: Path) -> str:
    experiment, title = finding.experiment, finding.experiment.title
    name = experiment.problem if experiment.id is None else f"id{experiment.id:02}"
    results = {label: result for label, result in finding.results.items() if label != AUTO}
    image = image_bytes(convergence_figure(title, results, finding.optimum))
    write_atomically(folder / "figures" / f"{name}.png", image)
    grid, named = _runs_grid([finding]), len(_PROBLEM)
    table = Grid(grid.columns[named:], [row[named:] for row in grid.rows])
    return (
        f"<h3>{html.escape(title)}</h3>\n{_scrolling(table)}\n"
        f'<img alt="Gap and infeasibility against steps, {html.escape(title)}" '
        f'src="data:image/png;base64,{base64.b64encode(image).decode()}">'
    )


def _scrolling(grid: Grid) -> str:
    return f'<div class="wide">{grid.html()}</div>'

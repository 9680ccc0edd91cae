"""``subgrad fit``."""

import math
import sys
from contextlib import nullcontext
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import click

from subgrad.cli import cluster, data_options, fit_report, output, problems

# Each model's own options, with their defaults.
_PARAMETERS: dict[str, dict[str, Any]] = {
    "lad": {"alpha": 0.0},
    "quantile": {"quantile": 0.5, "alpha": 0.0},
    "svm": {"C": 1.0, "class_weight": None},
}
_OPTION_NAMES = {
    "quantile": "--quantile",
    "alpha": "--alpha",
    "C": "-C",
    "class_weight": "--class-weight",
}
_LEAST_STEP = 0.001


def _parse_bounds(
    context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]
) -> list[tuple[str, float, float]]:
    bounds = []
    for text in texts:
        name, _, sides = text.rpartition("=")
        try:
            low, high = (side.strip() for side in sides.split(":"))
            bound = name, float(low or -math.inf), float(high or math.inf)
        except ValueError:
            bound = None
        if bound is None or not name:
            raise click.BadParameter(f"{text!r} is not like age=0:1.5, age=0: or age=:1.5")
        bounds.append(bound)
    return bounds


def _parse_quantiles(
    context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]
) -> float | list[float] | None:
    levels = []
    for text in (part for each in texts for part in each.split(",")):
        try:
            numbers = [float(number) for number in text.split(":")]
            start, stop, step = numbers if len(numbers) > 1 else (*numbers, *numbers, 1.0)
        except ValueError:
            raise click.BadParameter(f"{text!r} is not like 0.9, 0.1,0.5 or 0.1:0.9:0.2") from None
        if not (0 < start <= stop < 1 and step >= _LEAST_STEP):
            rising = f", rising in steps of at least {_LEAST_STEP}" * (len(numbers) > 1)
            raise click.BadParameter(f"{text!r} is not between 0 and 1{rising}")
        count = math.floor((stop - start) / step + 1e-9)
        levels += [start, *(round(start + k * step, 12) for k in range(1, count + 1))]
    levels = list(dict.fromkeys(levels))
    return levels if len(levels) > 1 else next(iter(levels), None)


@click.command()
@click.argument("kind", metavar="{lad,quantile,svm}", type=click.Choice(list(_PARAMETERS)))
@click.argument("file", type=data_options.FILE)
@click.option("--target", metavar="COLUMN", help="The column to predict. Not needed for LIBSVM.")
@click.option("--features", multiple=True, metavar="COLUMNS", help="Use only these columns.")
@click.option("--drop", multiple=True, metavar="COLUMNS", help="Leave these columns out.")
@click.option("--encode", multiple=True, metavar="COLUMNS", help="Make one indicator a value.")
@click.option("--weight", metavar="COLUMN", help="The column with each row's weight.")
@click.option("--drop-missing", is_flag=True, help="Drop rows with an empty cell.")
@click.option("--fill-missing", is_flag=True, help="Fill empty features with their median.")
@click.option(
    "--bound", "bounds", multiple=True, metavar="COLUMN=LOW:HIGH", callback=_parse_bounds,
    help="Bound a coefficient; either side may be empty, and * is every column. Repeat for more.",
)  # fmt: skip
@click.option(
    "-q", "--quantile", multiple=True, metavar="LEVELS", callback=_parse_quantiles,
    help="quantile: one, several as in 0.1,0.5,0.9, or a range as in 0.1:0.9:0.2.  [default: 0.5]",
)  # fmt: skip
@click.option(
    "--alpha", type=click.FloatRange(min=0),
    help="lad, quantile: the weight of a 1-norm penalty.  [default: 0]",
)  # fmt: skip
@click.option(
    "-C", "--C", "C", type=click.FloatRange(min=0, min_open=True),
    help="svm: the cost of the loss.  [default: 1]",
)  # fmt: skip
@click.option("--class-weight", type=click.Choice(["balanced"]), help="svm: weigh classes equally.")
@click.option("--no-intercept", is_flag=True, help="Fit through the origin.")
@click.option(
    "--se", type=click.Choice(["iid", "robust", "bootstrap"]),
    help="lad, quantile: print standard errors, intervals and p-values of this kind.",
)  # fmt: skip
@click.option("--cluster", metavar="COLUMN", help="Rows that share its value may be dependent.")
@click.option("--plot", type=data_options.FILE, metavar="FILE", help="Draw the coefficients.")
@click.option("-m", "--method", default="auto", show_default=True, help="As in subgrad solve.")
@problems.tol_option
@problems.max_iter_option
@problems.time_limit_option
@data_options.file_options
@cluster.cluster_options
@click.option("--save", type=data_options.FILE, metavar="FILE", help="Save the model as JSON.")
@output.json_option
def fit(
    kind: str,
    file: Path,
    bounds: list[tuple[str, float, float]],
    no_intercept: bool,
    se: str | None,
    plot: Path | None,
    save: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Fit a regression or a classifier to a data file.

    The model is least absolute deviations (lad), quantile regression, or a linear support vector
    machine (svm). FILE is a CSV, TSV, Excel, Parquet or LIBSVM file, or - for standard input,
    or a folder of Parquet files, which need not fit in memory. COLUMNS is a name or several with
    commas between them.
    """
    from subgrad.fitting.training import train
    from subgrad.fitting.training_set import Selection

    parameters = _take_parameters(kind, options) | {"fit_intercept": not no_intercept}
    selection = Selection(**{field.name: options.pop(field.name) for field in fields(Selection)})
    output.check_writable(save)
    output.check_writable(plot)
    file_options = data_options.take_file_options(options)
    where = [options.pop(name) for name in ("scheduler", "workers", "memory_limit")]
    is_spread = file.is_dir() or any(where)
    parquet = data_options.parquet_options(file, file_options) if is_spread else None
    request = _request(kind, se, selection.cluster, plot, is_spread)
    options["verbose"] = output.shows_progress()

    with cluster.connected(*where) if is_spread else nullcontext():
        examples, notes = _read(file, selection, kind == "svm", parquet, file_options)
        data_options.print_notes(examples.notes)
        trained = train(kind, examples, parameters, bounds, options)
        model, results = (
            replace(trained.model, missing=file_options["missing"]),
            trained.fit.results,
        )
        if more := fit_report.notes_on_digits(results):
            data_options.print_notes(more)
        table = None
        try:
            if save and all(math.isfinite(result.fun) for result in results):
                model.save(save)
            if request:
                table = trained.inference(replace(request, cluster=examples.clusters))
            if table and plot:
                table.plot(plot)
        finally:  # neither a full disk nor dependent columns should cost the printed coefficients
            if as_json:
                notes = notes + examples.notes + more
                output.print_json(fit_report.as_json(model, results, examples, table, notes))
            else:
                click.echo(fit_report.as_text(model, results, examples, table))
    sys.exit(output.exit_code(fit_report.worst(results).status))


def _request(
    kind: str, se: str | None, cluster: str | None, plot: Path | None, is_spread: bool
) -> Any:
    """The standard errors asked for, if any, checked before the work."""
    from subgrad.figures import image_format
    from subgrad.fitting.inference import Request

    if se is None and cluster is None and plot is None:
        return None
    if kind == "svm":
        raise click.UsageError("--se, --cluster and --plot are for lad and quantile, not svm")
    if plot:
        image_format(plot)
    request = Request(se or "robust", cluster)
    request.check(is_spread)
    return request


def _read(
    file: Path, selection: Any, classify: bool, parquet: Any, file_options: dict[str, Any]
) -> tuple[Any, list[str]]:
    """The training set, and the reader's notes. With `parquet`'s options, workers read it."""
    if parquet:
        from subgrad.fitting.folder import select_from_folder

        return select_from_folder(file, selection, classify, parquet), []
    from subgrad.fitting.training_set import select
    from subgrad.io.data_files import read_data

    data = read_data(file, selection.names, **file_options)
    try:
        return select(data, selection, classify), data.notes
    finally:  # reading a column may add a note, and a note may explain an error
        data_options.print_notes(data.notes)


def _take_parameters(kind: str, options: dict[str, Any]) -> dict[str, Any]:
    parameters = dict(_PARAMETERS[kind])
    for name, option in _OPTION_NAMES.items():
        value = options.pop(name)
        if value is None:
            continue
        if name not in parameters:
            models = " and ".join(model for model, known in _PARAMETERS.items() if name in known)
            raise click.UsageError(f"{option} is for {models}, not {kind}")
        if isinstance(value, float) and not math.isfinite(value):
            raise click.UsageError(f"{option} must be a finite number, not {value}")
        parameters[name] = value
    return parameters

"""``subgrad predict``."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from subgrad.atomic import write_atomically
from subgrad.cli import data_options, output

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_SIGNED_NUMBER = re.compile(r"[-+][0-9.,]+([eE][-+]?[0-9]+)?")


@click.command()
@click.argument("model_file", metavar="MODEL", type=data_options.FILE)
@click.argument("file", type=data_options.FILE)
@click.option("--drop-missing", is_flag=True, help="Predict nothing for a row with an empty cell.")
@data_options.file_options
@click.option("--save", type=data_options.FILE, metavar="FILE", help="Write the CSV to a file.")
@output.json_option
def predict(
    model_file: Path,
    file: Path,
    drop_missing: bool,
    save: Path | None,
    as_json: bool,
    **file_options: Any,
) -> None:
    """Apply a saved model to a data file.

    MODEL is a file from `subgrad fit --save`. Its columns are found in FILE by name, and - is
    standard input. FILE may be a folder of Parquet files. The output is CSV: for each row its line
    in FILE, and the prediction, or one for each quantile.
    """
    from subgrad.fitting.features import features_by_name
    from subgrad.fitting.saved import load_model

    output.check_writable(save)
    if str(model_file) == str(file) == "-":
        raise click.UsageError("MODEL and FILE cannot both be standard input")
    model = load_model(model_file)
    file_options["missing"] = tuple(dict.fromkeys([*model.missing, *file_options["missing"]]))
    file_options["is_legacy"] = model.format < 3
    lines: list[int] = []
    predictions: list[Any] = []
    read_notes: list[str] = []
    notes: list[str] = []
    for data in _tables(file, model, file_options):
        try:
            X, is_complete, own = features_by_name(data, model.columns, drop_missing)
        finally:  # reading a column may add a note, and a note may explain an error
            data_options.print_notes(new := [n for n in data.notes if n not in read_notes])
        read_notes += new
        notes += [f"{data.source}: {note}" for note in own] if file.is_dir() else own
        predicted = iter(model.predict(X))
        predictions += [next(predicted) if has_all else None for has_all in is_complete]
        lines += (
            range(len(lines) + 1, len(predictions) + 1) if file.is_dir() else data.lines.tolist()
        )
    if unfinished := {str(report["status"]) for report in model.reports} - {"optimal"}:
        notes.append(f"the model's fit ended as {', '.join(sorted(unfinished))}, not optimal")
    if not (save or as_json or output.can_print("".join(map(str, model.classes or ())))):
        notes.append("the output's encoding lacks letters of the classes; use --save or --json")
    data_options.print_notes(notes)

    if save:
        write_atomically(save, _as_csv(model, lines, predictions))
    if as_json:
        output.print_json({"lines": lines, "predictions": predictions, "notes": read_notes + notes})
    elif not save:
        click.echo(_as_csv(model, lines, predictions), nl=False)


def _tables(file: Path, model: Any, file_options: dict[str, Any]) -> Iterator[Any]:
    """The file as one table, or a folder of Parquet files as one after another."""
    from subgrad.io.columns import find_name
    from subgrad.io.data_files import read_data
    from subgrad.io.layout import name_key

    names = [column.name for column in model.columns]
    if not file.is_dir():
        yield read_data(file, [model.target, *names], **file_options)
        return
    from subgrad.fitting.parts import find_parts, with_shared_marks

    options = data_options.parquet_options(file, file_options)
    parts, notes = find_parts(file)
    data_options.print_notes(notes)
    numeric = {name_key(column.name) for column in model.columns if column.levels is None}
    stored = (name for part in parts for name in part.texts if name_key(name) in numeric)
    for part in parts if options.is_legacy else with_shared_marks(parts, stored, options):
        wanted = [part.columns[find_name(name, part.columns, part.source)] for name in names]
        yield part.read(wanted, options)


def _as_csv(model: Any, lines: list[int], predictions: list[Any]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if model.classes is None and (count := len(model.coef)) > 1:
        writer.writerow(["line", *(f"quantile {level:g}" for level in model.quantiles)])
        rows = zip(lines, predictions, strict=True)
        writer.writerows([line, *(row or [None] * count)] for line, row in rows)
    else:
        writer.writerow(["line", "prediction"])
        writer.writerows(zip(lines, map(_inert, predictions), strict=True))
    return text.getvalue()


def _inert(cell: Any) -> Any:
    """A class name that a spreadsheet would run as a formula, marked as text."""
    is_formula = isinstance(cell, str) and len(cell) > 1 and cell.startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_formula and not _SIGNED_NUMBER.fullmatch(cell) else cell

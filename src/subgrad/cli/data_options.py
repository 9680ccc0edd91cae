"""What ``fit`` and ``predict`` share: how a data file is read, and notes about it."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

FILE = click.Path(path_type=Path)
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


def file_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options that `subgrad.io.data_files.read_data` takes."""
    options = [
        click.option(
            "--delimiter", metavar="CHAR", help="One character, tab or space. Found if not given.",
            callback=lambda context, parameter, value: _DELIMITER_NAMES.get(value, value),
        ),
        click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
        click.option("--encoding", metavar="NAME", help="Such as cp1251 or gbk."),
        click.option(
            "--header-line", type=click.IntRange(min=0), metavar="N",
            help="The line with the column names; 0 for none.",
        ),
        click.option("--sheet", metavar="NAME", help="A workbook's sheet, or its number from 1."),
        click.option(
            "--last-line", type=click.IntRange(min=1), metavar="N", help="The table's last line."
        ),
        click.option("--comment", metavar="TEXT", help="Skip lines that begin with this."),
        click.option(
            "--missing", multiple=True, metavar="TEXT",
            help="A mark of an empty cell, such as *** or -999. Repeat for more.",
        ),
    ]  # fmt: skip
    for option in reversed(options):
        command = option(command)
    return command


def take_file_options(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the values of `file_options` from a command's options, and return them."""
    names = (
        "delimiter",
        "decimal",
        "encoding",
        "header_line",
        "sheet",
        "last_line",
        "comment",
        "missing",
    )
    return {name: options.pop(name) for name in names}


def parquet_options(path: Path, file_options: dict[str, Any]) -> Any:
    """Require a folder or a Parquet file, and none of the options for other formats."""
    from subgrad.fitting.parts import is_parquet
    from subgrad.io.options import FileOptions

    if not path.is_dir() and (str(path) == "-" or not is_parquet(path)):
        raise click.UsageError(f"a cluster takes Parquet files, and {path} is none")
    options = FileOptions(**file_options)
    options.check_for_parquet(str(path))
    return options


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        click.echo(f"Note: {note}.", err=True)

"""The time file: which rows and columns belong to the second stage."""

import os
from typing import Any, NamedTuple

import numpy as np

from subgrad.io.errors import DataError
from subgrad.io.smps.core import Core, Line
from subgrad.io.source import source_name


class Stages(NamedTuple):
    """Masks of the second stage, and the periods' names."""

    rows: Any
    columns: Any
    periods: list[str]


def read_stages(path: str | os.PathLike[str], core: Core) -> Stages:
    """PERIODS gives each period's first column and row, unless ROWS and COLUMNS list them all."""
    sections: dict[str, list[Line]] = {"PERIODS": [], "ROWS": [], "COLUMNS": []}
    title = ""
    for line in core.lines(path, {"TIME", "NAME", *sections}):
        if line.title:
            title = line.title
        elif title in sections:
            sections[title].append(line)
        else:
            raise line.unlike("TIME, and then PERIODS")
    periods, name = sections["PERIODS"], source_name(path)
    if len(periods) > 2:
        raise periods[2].error(
            "a third stage begins, and subgrad solves programs of two. Merge the later stages by "
            "deleting their lines, which lets them foresee the future, or use a multistage solver"
        )
    if len(periods) < 2:
        raise DataError(f"{name} must list two PERIODS; with one, read the core as an MPS file.")
    names = [line.fields[-1] for line in periods]
    if sections["ROWS"] or sections["COLUMNS"]:
        rows = _listed(sections["ROWS"], core.rows, names, name, core.free_rows)
        columns = _listed(sections["COLUMNS"], core.columns, names, name, {})
    else:
        (first_column, _), (column, row) = (_start(line, core) for line in periods)
        if first_column >= column:
            raise periods[1].error("the second period must begin at a later column than the first")
        rows, columns = np.arange(len(core.rows)) >= row, np.arange(len(core.columns)) >= column
    # A row with a second-stage column must hold in each scenario, wherever it is listed.
    rows |= abs(core.matrix) @ columns > 0
    if columns.all() or not (columns.any() and rows.any()):
        raise DataError(f"{name} must give each stage a column, and the second stage a row.")
    return Stages(rows, columns, names)


def _start(line: Line, core: Core) -> tuple[int, int]:
    if len(line.fields) != 3:
        raise line.unlike("a column, a row and the period that begins with them")
    column, row = line.fields[:2]
    if column not in core.columns:
        raise line.error(f"{core.name} has no column {column!r:.40}")
    if (position := core.rows.get(row, core.free_rows.get(row))) is None:
        raise line.error(f"{core.name} has no row {row!r:.40}")
    return core.columns[column], position


def _listed(
    lines: list[Line], known: dict[str, int], periods: list[str], name: str, free: dict[str, int]
) -> Any:
    stages = np.full(len(known), -1)
    for line in lines:
        if len(line.fields) != 2 or line.fields[1] not in periods:
            raise line.unlike(f"a name and then {periods[0]} or {periods[1]}")
        if line.fields[0] in known:
            stages[known[line.fields[0]]] = periods.index(line.fields[1])
        elif line.fields[0] not in free:
            raise line.error(f"the core has no {line.fields[0]!r:.40} of this kind")
    if (stages < 0).any():
        raise DataError(f"{name} gives no period for {list(known)[stages.argmin()]}.")
    return stages == 1

"""The training set of a folder of Parquet files, as Dask arrays that workers read in parts.

The rules for columns are those of one file. A first pass learns the levels, classes and medians.
"""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from scipy import sparse

from subgrad.fitting.classes import alike_labels, written_classes
from subgrad.fitting.features import Column, feature_matrix, feature_names, is_sparse
from subgrad.fitting.parts import Part, find_parts, with_shared_marks
from subgrad.fitting.training_set import Cells, Roles, Selection, TrainingSet, read_cells, roles_of
from subgrad.io.columns import Table
from subgrad.io.errors import DataError
from subgrad.io.options import FileOptions

# A median is taken from about so many evenly spaced rows.
_MEDIAN_ROWS = 100_000
_MOST_LABELS = 100_000


class _Reading(NamedTuple):
    """How every part is read."""

    roles: Roles
    selection: Selection
    classify: bool
    options: FileOptions

    def cells(self, part: Part) -> tuple[Table, Cells]:
        table = part.read(self.roles.used, self.options)
        return table, read_cells(table, self.roles, self.selection, self.classify, is_part=True)


class _Findings(NamedTuple):
    """What the first pass learns of one part. The lists have an entry for each feature column."""

    height: int
    labels: set[str]
    values: list[Any]  # a set of levels, or some of the numbers
    empty: list[int]
    marks: list[str | None]  # the decimal marks, with the target's last
    notes: list[str]


def select_from_folder(
    root: Path, selection: Selection, classify: bool, options: FileOptions
) -> TrainingSet:
    """Apply a selection. If `classify`, y holds each row's position in the classes."""
    parts, notes = find_parts(root)
    names = list(dict.fromkeys(name for part in parts for name in part.columns))
    roles = roles_of(Table(str(root), names, [], np.zeros(0, int)), selection)
    parts = with_shared_marks(
        parts,
        {roles.target, roles.weight or roles.target, *roles.features} - set(roles.encoded),
        options,
        lambda function, parts: dask.compute(*(_task("marks", function, part) for part in parts)),
    )
    reading, total = _Reading(roles, selection, classify, options), sum(p.height for p in parts)
    stride = -(-total // _MEDIAN_ROWS)
    findings = dask.compute(*(_task("look", _look, reading, part, stride) for part in parts))
    for error in findings:
        if isinstance(error, DataError):
            raise error
    notes += dict.fromkeys(note for found in findings for note in found.notes)
    if not (height := sum(found.height for found in findings)):
        raise DataError(f"{root}: every row has an empty cell.")
    if height < total:
        notes.append(f"dropped {total - height} of {total} rows for empty cells")

    columns = []
    for position, name in enumerate(roles.features):
        values = [found.values[position] for found in findings]
        mark = _mark(findings, position)
        if name in roles.encoded:
            columns.append(Column(name, levels=(levels := tuple(sorted(set().union(*values))))))
            notes += alike_labels(levels, name, "levels")
        elif not selection.fill_missing:
            columns.append(Column(name, decimal=mark))
        elif not (numbers := np.concatenate(values)).size:
            raise DataError(f"{root}: column {name!r} has no values in the rows kept.")
        else:
            columns.append(Column(name, fill=(median := float(np.median(numbers))), decimal=mark))
            if empty := sum(found.empty[position] for found in findings):
                what = "its median" if stride == 1 else f"the median of {len(numbers)} of its cells"
                notes.append(
                    f"filled {empty} empty cells of column {name!r} with {what}, {median:g}"
                )
    classes, positions = None, None
    if classify:
        texts = np.array(sorted(set().union(*(found.labels for found in findings))), dtype=object)
        mark = _mark(findings, -1)
        labels, classes, class_notes = written_classes(texts, roles.target, mark, height)
        place = {label: position for position, label in enumerate(classes)}
        positions = {text: place[label] for text, label in zip(texts, labels.tolist(), strict=True)}
        notes += class_notes

    sized = [(part, found.height) for part, found in zip(parts, findings, strict=True)]
    sized = [each for each in sized if each[1]]
    X, y, weights, clusters = _arrays(reading, sized, columns, positions)
    return TrainingSet(X, y, weights, columns, roles.target, notes, classes, clusters)


def _task(name: str, function: Any, *arguments: Any) -> Any:
    # As one opaque function, or Dask would take the arguments apart.
    return dask.delayed(partial(function, *arguments), name=name, pure=False, traverse=False)()


def _mark(findings: Sequence[_Findings], position: int) -> str | None:
    marks = Counter(filter(None, (found.marks[position] for found in findings)))
    return marks.most_common(1)[0][0] if marks else None


def _look(reading: _Reading, part: Part, stride: int) -> _Findings | DataError:
    # An error is returned, not raised, or the worker would log a traceback too.
    try:
        table, cells = reading.cells(part)
    except DataError as error:
        return error
    labels = set(cells.y.tolist()) if reading.classify else set()
    values: list[Any] = []
    empty = []
    for column in cells.values:
        present = column if column.dtype == object else column[~np.isnan(column)]
        empty.append(len(column) - len(present))
        if column.dtype == object:
            values.append(set(column.tolist()))
        else:
            values.append(present[::stride].copy() if reading.selection.fill_missing else None)
    if len(labels) > _MOST_LABELS:
        return DataError(
            f"The target {reading.roles.target!r} has over {_MOST_LABELS} different values, which "
            "do not look like classes. To predict a number, use lad."
        )
    marks = [table.decimal_mark(name) for name in (*reading.roles.features, reading.roles.target)]
    return _Findings(len(cells.y), labels, values, empty, marks, table.notes)


def _arrays(
    reading: _Reading,
    parts: Sequence[tuple[Part, int]],
    columns: list[Column],
    positions: dict[str, int] | None,
) -> tuple[Any, Any, Any, Any]:
    loaded = [(_task("read", _load, reading, part, n, columns, positions), n) for part, n in parts]

    def array(index: int, row_shape: tuple[int, ...], meta: Any) -> Any:
        chunks = [da.from_delayed(task[index], (n, *row_shape), meta=meta) for task, n in loaded]
        return da.concatenate(chunks)

    meta = sparse.csr_array((0, 0)) if is_sparse(columns) else np.zeros((0, 0))
    X = array(0, (len(feature_names(columns)),), meta)
    weights = None if reading.roles.weight is None else array(2, (), np.zeros(0))
    clusters = None if reading.roles.cluster is None else array(3, (), np.zeros(0, object))
    return X, array(1, (), np.zeros(0)), weights, clusters


def _load(
    reading: _Reading,
    part: Part,
    height: int,
    columns: list[Column],
    positions: dict[str, int] | None,
) -> tuple[Any, Any, Any, Any]:
    _, (y, weights, values, clusters, _) = reading.cells(part)
    if len(y) != height:
        raise DataError(f"{part.source} changed during the fit.")
    for column, cells in zip(columns, values, strict=True):
        if column.fill is not None:
            cells[np.isnan(cells)] = column.fill
    if positions is not None:
        y = np.array([positions[text] for text in y.tolist()], dtype=float)
    return feature_matrix(columns, values), y, weights, clusters

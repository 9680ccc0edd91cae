"""Choose the features, target and weights of a fit from a data file, dropping nothing unasked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from subgrad.fitting.classes import alike_labels, are_numbers, numeric_classes, written_classes
from subgrad.fitting.features import Column, empty_cells, feature_matrix
from subgrad.io.columns import Table, find_name
from subgrad.io.errors import DataError, TextCellError
from subgrad.io.libsvm import SparseTable
from subgrad.io.numerals import is_missing

LIBSVM_TARGET = "label"
_CLASS_OR_MISSING = frozenset(["NA", "N/A", "#N/A", "<NA>", "NAN", "NULL", "?"])


@dataclass(frozen=True)
class Selection:
    """What the user said about the columns; the fields are the options of ``subgrad fit``."""

    target: str | None = None
    weight: str | None = None
    features: Sequence[str] = ()
    drop: Sequence[str] = ()
    encode: Sequence[str] = ()
    drop_missing: bool = False
    fill_missing: bool = False
    cluster: str | None = None

    @property
    def names(self) -> list[str]:
        """What the header should hold. Only the target can be a number that is no position."""
        lists = *self.features, *self.drop, *self.encode, self.weight or "", self.cluster or ""
        others = (name for each in lists for name in {each, *each.split(",")})
        return [self.target or "", *(name for name in others if not name.strip().isdigit())]


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """The data of a fit. `y` holds floats, or texts if the `classes` are texts.

    From a folder they are Dask arrays, and `y` holds positions in the `classes`, if any.
    """

    X: Any
    y: Any
    weights: Any
    columns: list[Column]
    target: str
    notes: list[str]
    classes: list[Any] | None = None
    clusters: Any = None  # a label for each row


class Roles(NamedTuple):
    """The columns of a fit, as the file spells them."""

    target: str
    weight: str | None
    features: list[str]
    encoded: list[str]
    cluster: str | None

    @property
    def used(self) -> list[str]:
        names = self.target, self.weight, self.cluster, *self.features
        return list(dict.fromkeys(filter(None, names)))


class Cells(NamedTuple):
    """The target, the weights, and each feature column as numbers or as texts; with notes."""

    y: np.ndarray
    weights: np.ndarray | None
    values: list[np.ndarray]
    clusters: np.ndarray | None
    notes: list[str]


def select(data: Table | SparseTable, selection: Selection, classify: bool) -> TrainingSet:
    """Apply a selection. A `DataError` lists every column that still needs an option."""
    if isinstance(data, SparseTable):
        return _select_sparse(data, selection, classify)
    roles = roles_of(data, selection)
    y, weights, values, clusters, notes = read_cells(data, roles, selection, classify)
    columns = [
        _fit_column(data, name, cells, selection.fill_missing, notes)
        for name, cells in zip(roles.features, values, strict=True)
    ]
    classes = None
    if classify:
        y, classes, more = written_classes(y, roles.target, data.decimal_mark(roles.target), len(y))
        notes += more
    if clusters is not None and roles.cluster and roles.cluster not in roles.encoded:
        notes += alike_labels(sorted(set(clusters)), roles.cluster, "clusters")
    X = feature_matrix(columns, values)
    return TrainingSet(X, y, weights, columns, roles.target, notes, classes, clusters)


def roles_of(table: Table, selection: Selection) -> Roles:
    """Which of a table's names the selection means. No cell is read."""
    if selection.target is None:
        raise DataError(
            f"Name the column to predict with --target. {table.source} has "
            + ", ".join(map(repr, table.names[:50]))
            + (", ..." if len(table.names) > 50 else ".")
        )
    target = table.resolve(selection.target)
    weight = None if selection.weight is None else table.resolve(selection.weight)
    cluster = None if selection.cluster is None else table.resolve(selection.cluster)
    features = _feature_columns(table, selection, [target, weight or target], cluster)
    return Roles(target, weight, features, _resolve(selection.encode, table), cluster)


def read_cells(
    table: Table, roles: Roles, selection: Selection, classify: bool, is_part: bool = False
) -> Cells:
    """The cells of the rows that are kept. A part of a data set may have a column with no value."""
    return _CellReader(table, selection, is_part).read(roles, classify)


def _resolve(names: Sequence[str], data: Table | SparseTable) -> list[str]:
    """The file's spelling of each name; one that is no column may be a list with commas."""
    resolved = []
    for name in names:
        parts = [name] if name in data.names else name.split(",")
        resolved += [data.names[find_name(part, data.names, data.source)] for part in parts]
    return resolved


def _feature_columns(
    data: Table | SparseTable,
    selection: Selection,
    reserved: Sequence[str],
    cluster: str | None = None,
) -> list[str]:
    """The `cluster` column is a feature only if it is asked for."""
    chosen, encoded = _resolve(selection.features, data), _resolve(selection.encode, data)
    dropped = set(_resolve(selection.drop, data)) | ({cluster} - {*chosen, *encoded})
    for name in reserved:
        if name in {*chosen, *encoded}:
            raise DataError(f"Column {name!r} is the target or the weight, so it is no feature.")
    candidates = dict.fromkeys(chosen + encoded if chosen else data.names)
    names = [name for name in candidates if name not in dropped and name not in reserved]
    if not names:
        raise DataError(f"{data.source} has no column left to use as a feature.")
    return names


def _select_sparse(data: SparseTable, selection: Selection, classify: bool) -> TrainingSet:
    for option, is_given in (
        ("--target", selection.target not in (None, LIBSVM_TARGET)),
        ("--weight", selection.weight),
        ("--encode", selection.encode),
        ("--cluster", selection.cluster),
    ):
        if is_given:
            raise DataError(
                f"{data.source} is a LIBSVM file, whose target is the label that starts each "
                f"line and whose features are numbers. Leave out {option}."
            )
    names = _feature_columns(data, selection, [])
    matrix = data.matrix
    if names != data.names:
        position = {name: index for index, name in enumerate(data.names)}
        matrix = matrix[:, [position[name] for name in names]]
    classes = numeric_classes(data.labels, LIBSVM_TARGET) if classify else None
    columns = list(map(Column, names))
    return TrainingSet(matrix, data.labels, None, columns, LIBSVM_TARGET, [], classes)


class _CellReader:
    """Reads the chosen columns, collecting all faults so that one message can list them."""

    def __init__(self, table: Table, selection: Selection, is_part: bool) -> None:
        self.table = table
        self.is_part = is_part
        self.selection = selection
        self.complete = np.ones(len(table), dtype=bool)
        self.faults: list[str] = []
        self.notes: list[str] = []

    def read(self, roles: Roles, classify: bool) -> Cells:
        table, selection = self.table, self.selection
        target, weight, names, encoded, cluster = roles
        if not selection.features:
            for name in table.unnamed:
                if name in names and name not in encoded:
                    self._fault(
                        f"{name} has values but no name. Name it, or give --header-line, "
                        f"--features, or --drop {_quote(name)} to leave it out."
                    )

        y = self._require(target, self._classes(target) if classify else table.numbers(target))
        weights = None if weight is None else self._weights(weight)
        values = [self._feature(name, name in encoded) for name in names]
        clusters = None if cluster is None else self._clusters(cluster)
        self._finish_checks()

        if not (kept := self.complete).all():
            y, values = y[kept], [cells[kept] for cells in values]
            weights = None if weights is None else weights[kept]
            clusters = None if clusters is None else clusters[kept]
        return Cells(y, weights, values, clusters, self.notes)

    def _clusters(self, name: str) -> np.ndarray:
        labels = self.table.labels(name)
        if are_numbers(texts := list(set(labels.tolist()))):  # beside numbers, NA is no label
            labels[np.isin(labels, list(filter(is_missing, texts)))] = ""
        return self._require(name, labels)

    def _classes(self, name: str) -> np.ndarray:
        labels = self.table.labels(name)
        texts = list(dict.fromkeys(labels.tolist()))
        # Marks such as "-" and "none" are classes where no number stands beside them.
        if are_numbers(texts):
            missing = list(filter(is_missing, texts))
        else:
            missing = [text for text in texts if text.upper() in _CLASS_OR_MISSING]
            if missing and not self.selection.drop_missing:
                self.notes.append(f"took {missing[0]!r} as a class; --drop-missing drops its rows")
                missing = []
        for text in missing:
            labels[labels == text] = ""
        return labels

    def _weights(self, name: str) -> np.ndarray:
        weights = self._require(name, self.table.numbers(name))
        if (weights < 0).any():
            place = self.table.place(int(np.argmax(weights < 0)))
            self._fault(f"the weight {name!r} is negative on {place}.")
        return weights

    def _feature(self, name: str, is_encoded: bool) -> np.ndarray:
        drop = f"--drop {_quote(name)}"
        try:
            cells = self.table.labels(name) if is_encoded else self.table.numbers(name)
        except TextCellError as error:
            self.faults.append(
                f"{error} Give --encode {_quote(name)} for one indicator a value, or {drop} to "
                "leave the column out."
            )
            return np.zeros(len(self.table))
        if not self.is_part and empty_cells(cells).all():
            self._fault(f"column {name!r} has no values. Give {drop} to leave it out.")
        elif is_encoded:
            self._require(name, cells, f", or {drop} to leave the column out")
        elif not self.selection.fill_missing:
            fill = "--fill-missing to put in the column's median"
            self._require(name, cells, f", {fill}, or {drop} to leave the column out")
        return cells

    def _require(self, name: str, cells: np.ndarray, other_remedies: str = "") -> np.ndarray:
        empty = empty_cells(cells)
        if empty.any():
            described = self.table.describe_empty(name, empty)
            if self.selection.drop_missing:
                self.complete &= ~empty
                self.notes.append(described)
            else:
                self._fault(f"{described}. Give --drop-missing to drop such rows{other_remedies}.")
        return cells

    def _fault(self, text: str) -> None:
        self.faults.append(f"{self.table.source}: {text}")

    def _finish_checks(self) -> None:
        if self.faults:
            more = [f"... and {len(self.faults) - 10} more columns."] * (len(self.faults) > 10)
            raise DataError("\n".join(self.faults[:10] + more))
        if not (self.is_part or self.complete.any()):
            raise DataError(f"{self.table.source}: every row has an empty cell.")
        if dropped := int((~self.complete).sum()):
            self.notes.append(f"dropped {dropped} of {len(self.table)} rows for empty cells")


def _fit_column(table: Table, name: str, cells: np.ndarray, fill: bool, notes: list[str]) -> Column:
    """Learn a column's levels or median from the rows kept, and fill its empty cells."""
    if cells.dtype == object:
        levels = tuple(sorted(set(cells)))
        notes += alike_labels(levels, name, "levels")
        return Column(name, levels=levels)
    decimal = table.decimal_mark(name)
    if not fill:
        return Column(name, decimal=decimal)
    empty = np.isnan(cells)
    if empty.all():
        raise DataError(f"{table.source}: column {name!r} has no values in the rows kept.")
    median = cells[empty] = float(np.median(cells[~empty]))
    if empty.any():
        notes.append(
            f"filled {empty.sum()} empty cells of column {name!r} with its median, {median:g}"
        )
    return Column(name, fill=median, decimal=decimal)


def _quote(name: str) -> str:
    return name if name.replace("_", "").isalnum() else f'"{name}"'

"""How the columns of a data file become the features of a model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from subgrad.io.columns import Table
from subgrad.io.errors import DataError
from subgrad.io.libsvm import SparseTable

# Beyond this many indicators, a sparse matrix is the smaller one.
_MOST_DENSE_LEVELS = 100


@dataclass(frozen=True)
class Column:
    """One input of a model: a number, or a category with an indicator for each of its `levels`.

    `fill` stands in for the empty cells of a numeric column, and `decimal` is the decimal mark
    of the file that was fitted.
    """

    name: str
    levels: tuple[str, ...] | None = None
    fill: float | None = None
    decimal: str | None = None


def feature_names(columns: Sequence[Column]) -> list[str]:
    names = []
    for column in columns:
        if column.levels is None:
            names.append(column.name)
        else:
            names.extend(f"{column.name}={level}" for level in column.levels)
    return names


def empty_cells(values: np.ndarray) -> np.ndarray:
    """Where a column read by `Table.numbers` or `Table.labels` has no value."""
    return values == "" if values.dtype == object else np.isnan(values)


def feature_matrix(
    columns: Sequence[Column], values: Sequence[np.ndarray]
) -> np.ndarray | sparse.csr_array:
    """The features of rows whose `values`, one array a column, are filled and of known levels."""
    blocks = [
        cells[:, None] if column.levels is None else _indicators(cells, column.levels)
        for column, cells in zip(columns, values, strict=True)
    ]
    if is_sparse(columns):
        return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")
    # Stacked as rows and then turned, which is several times faster than column by column.
    rows = [part.T if isinstance(part, np.ndarray) else part.T.toarray() for part in blocks]
    return np.ascontiguousarray(np.concatenate(rows).T)


def is_sparse(columns: Sequence[Column]) -> bool:
    return sum(len(column.levels or ()) for column in columns) > _MOST_DENSE_LEVELS


def _indicators(cells: np.ndarray, levels: Sequence[str]) -> sparse.csr_array:
    position = {level: index for index, level in enumerate(levels)}
    rows = len(cells)
    return sparse.csr_array(
        (np.ones(rows), [position[cell] for cell in cells], np.arange(rows + 1)),
        shape=(rows, len(levels)),
    )


def features_by_name(
    data: Table | SparseTable, columns: Sequence[Column], drop_missing: bool
) -> tuple[np.ndarray | sparse.csr_array, np.ndarray, list[str]]:
    """The features that a fitted model needs, which rows of `data` have them, and notes."""
    if isinstance(data, SparseTable):
        return _sparse_features(data, columns)
    values, notes = [], []
    complete = np.ones(len(data), dtype=bool)
    for column in columns:
        if column.levels is None:
            cells = data.numbers(column.name, column.decimal)
        else:
            cells = _known_labels(data, column)
        empty = empty_cells(cells)
        if empty.any():
            described = data.describe_empty(column.name, empty)
            if column.fill is not None:
                cells[empty] = column.fill
                notes.append(f"{described}: filled with {column.fill:g}, as in the fit")
            elif drop_missing:
                complete &= ~empty
                notes.append(f"{described}: no prediction there")
            else:
                raise DataError(
                    f"{data.source}: {described}. "
                    "Give --drop-missing to leave such rows without a prediction."
                )
        values.append(cells)
    return feature_matrix(columns, [cells[complete] for cells in values]), complete, notes


def _known_labels(table: Table, column: Column) -> np.ndarray:
    labels = table.labels(column.name)
    known = {"", *(column.levels or ())}
    for row, label in enumerate(labels):
        if label not in known:
            raise DataError(
                f"{table.source}, {table.place(row)}: column {column.name!r} holds {label!r}, "
                "which the fit never saw. It saw "
                + ", ".join(map(repr, (column.levels or ())[:10]))
                + (", ..." if len(known) > 11 else ".")
            )
    return labels


def _sparse_features(
    data: SparseTable, columns: Sequence[Column]
) -> tuple[sparse.csr_array, np.ndarray, list[str]]:
    for column in columns:
        if column.levels is not None or not column.name.isdigit():
            raise DataError(
                f"{data.source} is a LIBSVM file, but the model needs a table with a column "
                f"{column.name!r}."
            )
    position = {column.name: index for index, column in enumerate(columns)}
    shared = [index for index, name in enumerate(data.names) if name in position]
    selection = sparse.csr_array(
        (np.ones(len(shared)), (shared, [position[data.names[index]] for index in shared])),
        shape=(len(data.names), len(columns)),
    )
    unseen = [name for name in data.names if name not in position]
    notes = []
    if unseen:
        notes.append(
            f"ignored indices that the model lacks ({len(unseen)}; the first is {unseen[0]})"
        )
    return data.matrix @ selection, np.ones(len(data.lines), dtype=bool), notes

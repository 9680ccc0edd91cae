"""A fitted linear model as a JSON file, which finds its inputs by column name."""

import json
import math
import os
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.atomic import write_atomically
from subgrad.fitting.features import Column, feature_names
from subgrad.fitting.scores import class_indices
from subgrad.io.errors import DataError
from subgrad.io.text import read_text

# Format 2 added each column's `decimal`, so a file of format 1 is one whose marks are unknown.
# Format 3 added `missing` and several quantiles, and its durations are in seconds.
FORMAT = 3
KINDS = ("lad", "quantile", "svm")


@dataclass(frozen=True, eq=False)
class SavedModel:
    """A fit with all that is needed to apply it to another file.

    `coef` has one row, or one for each quantile or each of more than two classes. For each row,
    `reports` holds the solver's ``status``, ``objective`` and ``gap``.
    """

    kind: str
    target: str
    parameters: dict[str, Any]
    columns: list[Column]
    classes: list[Any] | None
    coef: Array
    intercept: Array
    reports: list[dict[str, Any]]
    missing: tuple[str, ...] = ()
    format: int = FORMAT

    @property
    def quantiles(self) -> list[float]:
        return np.atleast_1d(self.parameters.get("quantile", 0.5)).tolist()

    @property
    def features(self) -> list[str]:
        return feature_names(self.columns)

    def predict(self, X: Any) -> list[Any]:
        scores = X @ self.coef.T + self.intercept
        if self.classes is None:
            return (scores if len(self.coef) > 1 else scores[:, 0]).tolist()
        return [self.classes[index] for index in class_indices(scores)]

    def to_json(self) -> dict[str, Any]:
        names = self.features
        fits = [
            {
                **{key: _finite_or_null(value) for key, value in report.items()},
                "intercept": float(intercept),
                "coefficients": dict(zip(names, coef.tolist(), strict=True)),
            }
            for report, intercept, coef in zip(self.reports, self.intercept, self.coef, strict=True)
        ]
        columns = [
            {key: value for key, value in vars(column).items() if value is not None}
            for column in self.columns
        ]
        return {
            "format": self.format,
            "model": self.kind,
            "target": self.target,
            "parameters": self.parameters,
            "columns": columns,
            **({"missing": list(self.missing)} if self.missing else {}),
            "classes": self.classes,
            "fits": fits,
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        text = json.dumps(self.to_json(), indent=2, ensure_ascii=False, allow_nan=False)
        write_atomically(path, text + "\n")


def _finite_or_null(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def load_model(path: str | os.PathLike[str]) -> SavedModel:
    """Open a file written by `SavedModel.save`, or raise a `DataError` that says what is wrong."""
    not_a_model = f"{path} is not a model saved by `subgrad fit --save`"
    try:
        content = json.loads(unicodedata.normalize("NFC", read_text(path)[0]))
    except (json.JSONDecodeError, RecursionError) as error:
        raise DataError(f"{not_a_model}: it is not JSON ({error}).") from None
    if not isinstance(content, dict) or not isinstance(content.get("format"), int | float):
        raise DataError(f"{not_a_model}: it has no number in 'format'.")
    if content["format"] not in range(1, FORMAT + 1):
        raise DataError(
            f"{path} has format {content['format']!r}, and this version of subgrad reads "
            f"formats 1 to {FORMAT}. Upgrade subgrad, or fit the model again."
        )
    try:
        return _from_json(content)
    except KeyError as error:
        raise DataError(f"{not_a_model}: it has no field {error}.") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"{not_a_model}: {error}.") from None


def _from_json(content: dict[str, Any]) -> SavedModel:
    kind = content["model"]
    if kind not in KINDS:
        raise ValueError(f"'model' is {kind!r}, not one of {', '.join(KINDS)}")
    columns = [_column(entry) for entry in _list(content, "columns", dict)]
    classes = _list(content, "classes", str | int | float) if kind == "svm" else None
    fits = _list(content, "fits", dict)
    parameters = content["parameters"]
    is_listed = isinstance(parameters, dict) and isinstance(parameters.get("quantile"), list)
    if is_listed and (classes or len(_list(parameters, "quantile", float)) != len(fits)):
        raise ValueError("the number of 'fits' does not match its 'quantile'")
    needed = len(classes) if classes and len(classes) != 2 else 1
    if (len(fits) != needed and not is_listed) or (classes and len(classes) == 1):
        raise ValueError("the number of 'fits' does not match its 'classes'")
    names = feature_names(columns)
    if any(len(fit["coefficients"]) > len(names) for fit in fits):
        raise ValueError("it has more 'coefficients' than its 'columns' have features")
    coef = np.array([[_number(fit["coefficients"], name) for name in names] for fit in fits])
    intercept = np.array([_number(fit, "intercept") for fit in fits])
    reports = [{key: fit[key] for key in ("status", "objective", "gap")} for fit in fits]
    return SavedModel(
        kind,
        str(content["target"]),
        parameters,
        columns,
        classes,
        coef,
        intercept,
        reports,
        tuple(_list(content, "missing", str)) if "missing" in content else (),
        int(content["format"]),
    )


def _column(entry: dict[str, Any]) -> Column:
    if not isinstance(entry["name"], str):
        raise TypeError(f"the column name {entry['name']!r} is not a string")
    if "levels" in entry:
        return Column(entry["name"], levels=tuple(_list(entry, "levels", str)))
    if entry.get("decimal") not in (None, ".", ","):
        raise ValueError(f"'decimal' is {entry['decimal']!r}, not '.' or ','")
    fill = _number(entry, "fill") if "fill" in entry else None
    return Column(entry["name"], fill=fill, decimal=entry.get("decimal"))


def _list(holder: dict[str, Any], key: str, item_type: Any) -> list[Any]:
    items = holder[key]
    if not (isinstance(items, list) and items and all(isinstance(i, item_type) for i in items)):
        raise TypeError(f"{key!r} is empty or not a list of the right kind")
    return items


def _number(holder: dict[str, Any], key: str) -> float:
    value = holder[key]
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise TypeError(f"{key!r} is {value!r}, not a finite number")
    return float(value)

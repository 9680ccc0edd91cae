"""The file format of a saved result; docs/formats.md describes it."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.atomic import write_atomically
from subgrad.errors import ModelError
from subgrad.methods.status import Status
from subgrad.model.layout import Layout, Slot
from subgrad.solve.history import History, no_bounds
from subgrad.solve.keyed import Keyed

FORMAT = 1
_KIND = "subgrad result"
_TEXTS = ("method", "message")
_COUNTS = ("nit", "nfev", "nodes")
_NUMBERS = ("fun", "infeasibility", "lower_bound", "upper_bound", "gap", "time")
_VECTORS = ("x", "last")
_KEYED = ("multipliers", "arrays")


def write_fields(path: str | os.PathLike[str], fields: dict[str, Any], with_cuts: bool) -> None:
    """Save the fields of a Result."""
    record: dict[str, Any] = {"format": FORMAT, "kind": _KIND, "status": str(fields["status"])}
    record |= {name: fields[name] for name in _TEXTS + _COUNTS}
    record |= {name: _encoded(fields[name]) for name in _NUMBERS + _VECTORS}
    record["history"] = {name: _encoded(array) for name, array in vars(fields["history"]).items()}
    # Apart, since earlier versions refuse a history with other keys.
    record["bounds"] = {name: record["history"].pop(name) for name in no_bounds(0)}
    for name in _KEYED:
        keyed = fields[f"_{name}"]
        record[name] = [
            {"fingerprint": key, "shape": array.shape, "values": _encoded(array.ravel())}
            for key, array in zip(keyed.fingerprints, keyed.arrays, strict=True)
        ]
    record["memory"] = {name: _encoded(number) for name, number in fields["_memory"].items()}
    record["variables"] = [slot._asdict() for slot in fields["_layout"].slots]
    record["matrices"] = list(fields["_matrices"].items())
    if with_cuts and (cuts := fields["_cuts"]) is not None:
        from subgrad.solve.saved_cuts import SavedCuts

        record["cuts"] = (cuts if isinstance(cuts, SavedCuts) else SavedCuts.of(cuts)).encoded()
    write_atomically(path, json.dumps(record, allow_nan=False) + "\n")


def read_fields(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields of a saved Result."""
    try:
        record = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ModelError(
            f"{path} is not a saved result, or is cut off: it is not valid JSON ({error})"
        ) from None
    version = record.get("format") if isinstance(record, dict) else None
    if not isinstance(version, int | float) or record.get("kind") != _KIND:
        raise ModelError(f"{path} is not a result saved by subgrad")
    if version != FORMAT:
        raise ModelError(
            f"{path} has format {version!r}, and this version of subgrad reads format {FORMAT}; "
            "upgrade subgrad"
        )
    try:
        return _decoded(record)
    except KeyError as error:
        raise ModelError(f"the saved result {path} is damaged: it lacks {error}") from None
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise ModelError(f"the saved result {path} is damaged: {error}") from None


def _decoded(record: dict[str, Any]) -> dict[str, Any]:
    record = _earlier_defaults(record) | record
    layout = Layout([_slot(entry) for entry in record["variables"]])
    fields: dict[str, Any] = {"status": Status(record["status"]), "_layout": layout}
    fields |= {name: str(record[name]) for name in _TEXTS}
    fields |= {name: int(record[name]) for name in _COUNTS}
    fields |= {name: float(record[name]) for name in _NUMBERS}
    fields |= {name: _vector(record[name]) for name in _VECTORS}
    listed = record["history"] | record["bounds"]
    columns: dict[str, Any] = {name: _vector(array) for name, array in listed.items()}
    columns |= {name: columns[name].astype(np.int64) for name in ("iteration", "nfev")}
    fields["history"] = History(**no_bounds(len(columns["fun"])) | columns)
    for name in _KEYED:
        keys = [str(entry["fingerprint"]) for entry in record[name]]
        arrays = [_vector(entry["values"]).reshape(_shape(entry)) for entry in record[name]]
        fields[f"_{name}"] = Keyed(keys, arrays, layout)
    fields["_memory"] = {name: float(number) for name, number in record["memory"].items()}
    fields["_matrices"] = {int(k): None if v is None else int(v) for k, v in record["matrices"]}
    if layout.size != len(fields["x"]):
        raise ValueError(f"its variables have {layout.size} entries and its x {len(fields['x'])}")
    if "cuts" in record:
        from subgrad.solve.saved_cuts import SavedCuts

        fields["_cuts"] = SavedCuts.decoded(record["cuts"])
    return fields


def _earlier_defaults(record: dict[str, Any]) -> dict[str, Any]:
    """The keys that earlier versions did not write. The first minimised over one vector."""
    is_attained = float(record["infeasibility"]) == 0 and np.isfinite(float(record["fun"]))
    return {
        "upper_bound": record["fun"] if is_attained else "inf",
        "variables": [{"name": None, "shape": _vector(record["x"]).shape, "symmetric": False}],
        "matrices": [],
        "bounds": {},
        "nodes": 0,
    }


def _slot(entry: dict[str, Any]) -> Slot:
    name = None if entry["name"] is None else str(entry["name"])
    return Slot(name, tuple(_shape(entry)), bool(entry["symmetric"]))


def _shape(entry: dict[str, Any]) -> list[int]:
    return [int(length) for length in entry["shape"]]


def _encoded(numbers: Any) -> Any:
    """Strict JSON has no NaN or inf, so they are the strings "nan", "inf" and "-inf"."""
    array = np.asarray(numbers)
    if np.isfinite(array).all():
        return array.tolist()
    return [_encoded(number) for number in array] if array.ndim else str(float(array))


def _vector(numbers: list[Any]) -> Array:
    if not isinstance(numbers, list):
        raise TypeError(f"{numbers!r:.40} is not a list of numbers")
    return np.array([float(number) for number in numbers])

"""The classes of a target column, which are its labels as they are written."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from subgrad.io.errors import DataError
from subgrad.io.numerals import is_missing, is_number, parse_numeral

# More classes than this, most with a few rows, are taken for a mistake.
_FEW_CLASSES = 20
_ROWS_PER_CLASS = 4
# Accents, what parts two words, and a final point.
_SPELLING = re.compile(r"[\u0300-\u036f]|(?<=[^\W\d])[-_ .']+(?=\w)|\.$")


def are_numbers(labels: Sequence[str]) -> bool:
    """Whether some labels are numbers, and all the others mark a missing value."""
    present = [label for label in labels if not is_missing(label)]
    return bool(present) and all(map(is_number, present))


def alike_labels(labels: Iterable[str], column: str, what: str) -> list[str]:
    """A note if some distinct labels differ only in their spelling, or are the same number."""
    first: dict[Any, str] = {}
    pairs = []
    for label in labels:
        key: Any = _SPELLING.sub("", unicodedata.normalize("NFKD", label).casefold())
        key = _value(label, None) if is_number(label) else key
        if first.setdefault(key, label) != label:
            pairs.append((first[key], label))
    if not pairs:
        return []
    why = "are the same number" if is_number(pairs[0][0]) else "differ only in spelling"
    more = f"; so too for {len(pairs) - 1} more" * (len(pairs) > 1)
    note = "took {!r} and {!r} in column {!r} as different {}, though they {}"
    return [note.format(*pairs[0], column, what, why + more)]


def written_classes(
    labels: np.ndarray, target: str, decimal: str | None, rows: int
) -> tuple[np.ndarray, list[Any], list[str]]:
    """Each label's class, the sorted classes, and notes, from the texts of so many `rows`.

    Numbers sort by value. They stay texts unless Python prints every one just as it is written.
    """
    texts = sorted(set(labels.tolist()))
    if not are_numbers(texts) or any(map(is_missing, texts)):
        _check_count(texts, rows, target, is_measured=False)
        return labels, texts, alike_labels(texts, target, "classes")
    values = {text: _value(text, decimal) for text in texts}
    texts.sort(key=values.__getitem__)
    equal = [(a, b) for a, b in pairwise(texts) if values[a] == values[b]]
    is_whole = all(value.is_integer() for value in values.values())
    _check_count(texts, rows, target, is_measured=not (is_whole or equal))
    if equal:
        return labels, texts, alike_labels(equal[0], target, "classes")
    numbers = [_as_written(text, values[text]) for text in texts]
    if None in numbers:
        return labels, texts, []
    return np.array([values[label] for label in labels.tolist()]), numbers, []


def numeric_classes(labels: np.ndarray, target: str) -> list[Any]:
    """The sorted classes of a format whose labels are numbers by definition."""
    classes = np.unique(labels).tolist()
    is_whole = all(label.is_integer() for label in classes)
    _check_count(classes, len(labels), target, is_measured=not is_whole)
    return list(map(int, classes)) if is_whole else classes


def _value(text: str, decimal: str | None) -> float:
    numeral = parse_numeral(text)
    assert numeral is not None
    return numeral.value(numeral.proven_mark or decimal or ("," if "," in text else ".")) or 0.0


def _as_written(text: str, value: float) -> int | float | None:
    if value.is_integer() and text == str(int(value)):
        return int(value)
    return value if text == repr(value) else None


def _check_count(classes: Sequence[Any], rows: int, target: str, is_measured: bool) -> None:
    """Refuse a quantity given as the target. Fractions pass as classes only if they recur."""
    if is_measured:
        most = max(2, min(_FEW_CLASSES, rows / 2))
    else:
        most = max(_FEW_CLASSES, rows / _ROWS_PER_CLASS)
    if len(classes) > most:
        raise DataError(
            f"The target {target!r} has {len(classes)} different values, such as "
            f"{classes[1]!r}, which do not look like classes. To predict a number, use lad."
        )

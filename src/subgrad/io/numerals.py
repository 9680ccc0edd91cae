"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

# What spreadsheets, programs and statistics offices write for "no value", in lower case.
MISSING = frozenset([
    "", "na", "n/a", "n.a.", "<na>", "nan", "null", "none", "\\n", "?",
    ".", "..", "...", "....", "…", ":", "-", "--", "---", "–", "—",
])  # fmt: skip
USUAL_MISSING = sorted({*MISSING, *map(str.upper, MISSING)})
_USUAL_MISSING = frozenset(USUAL_MISSING)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")
_PLAIN_WITH = {
    mark: re.compile(rf"-?[0-9]+(?:[{mark}][0-9]+)?(?:[eE][-+]?[0-9]+)?") for mark in ".,"
}
_PLAIN_LINES = {
    mark: re.compile(f"(?:{_PLAIN_WITH[mark].pattern if mark else '-?[0-9]+'}\n)++")
    for mark in ("", ".", ",")
}
_UNITS = "$€£¥₹₩₽%"
_UNIT = re.compile(f"^([-+(]?) ?([{_UNITS}]) ?| ?([{_UNITS}])(?=\\)?$)")
_SIGNS_AND_QUOTES = str.maketrans({"−": "-", "–": "-", "’": "'"})


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    # Groups of two are the Indian style, as in 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?P<g>[{group} '])(?:(?:\d{{3}}(?P=g))*|(?:\d\d(?P=g))+)\d{{3}}"
    digits = rf"(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[-+]?(?:{digits})(?:[eEdD][-+]?\d+)?", re.ASCII)


_WITH_POINT = _pattern(".", ",")
_WITH_COMMA = _pattern(",", ".")
_POINT_TO_PYTHON = str.maketrans("dD", "ee", ", '")
_COMMA_TO_PYTHON = str.maketrans("dD,", "ee.", ". '")


class Numeral(NamedTuple):
    """A cell's value under each decimal mark (None where it has none), and its unit."""

    with_point: float | None
    with_comma: float | None
    unit: str

    def value(self, mark: str) -> float | None:
        return self.with_point if mark == "." else self.with_comma

    @property
    def proven_mark(self) -> str | None:
        """The decimal mark, if only one makes the cell a number."""
        if self.with_comma is None:
            return "."
        return "," if self.with_point is None else None


@lru_cache(maxsize=2**14)  # the layout is found by asking about the same cells many times
def parse_numeral(cell: str) -> Numeral | None:
    """Read a trimmed cell, or return None if it is no number."""
    if not cell.isascii():
        if any(unicodedata.category(letter) == "No" for letter in cell):
            return None  # normalising would turn 10² into 102
        cell = unicodedata.normalize("NFKC", cell).translate(_SIGNS_AND_QUOTES)
    unit = ""
    if found := _UNIT.search(cell):
        unit = found[2] or found[3]
        cell = cell[: found.start()] + (found[1] or "") + cell[found.end() :]
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    elif cell.endswith("-"):
        cell = "-" + cell[:-1]
    scale = 100 if unit == "%" else 1
    point = float(cell.translate(_POINT_TO_PYTHON)) / scale if _WITH_POINT.fullmatch(cell) else None
    comma = float(cell.translate(_COMMA_TO_PYTHON)) / scale if _WITH_COMMA.fullmatch(cell) else None
    return None if point is None and comma is None else Numeral(point, comma, unit)


def is_number(cell: str) -> bool:
    return bool(_PLAIN_WITH["," if "," in cell else "."].fullmatch(cell) or parse_numeral(cell))


def plain_mark(cells: Sequence[str]) -> str | None:
    """The decimal mark of cells that are all missing or like -1.5e3, or "" for whole numbers."""
    text = "\n".join(cell for cell in cells if cell not in _USUAL_MISSING)
    mark = "," if "," in text else "." if "." in text else ""
    return mark if _PLAIN_LINES[mark].fullmatch(text + "\n") else None


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING or _SPREADSHEET_ERROR.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell))

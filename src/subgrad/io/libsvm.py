"""Read LIBSVM (SVMlight) files: a label, then ``index:value`` pairs, on each line."""

import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import sparse

from subgrad.io.text import DataError, iterate_lines

_NUMBER = r"[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?+\d++)?+"
_PAIR = rf"\d{{1,15}}+:{_NUMBER}"
_LINE = re.compile(rf"({_NUMBER})(\s++qid:\d++)?+((?:\s++{_PAIR})*+)", re.ASCII)
_START = re.compile(rf"{_NUMBER}\s+(qid:\d+\s+)?{_PAIR}(\s+\d+:\S*)*")
_SAMPLE_LINES = 50


@dataclass(frozen=True, eq=False)
class SparseTable:
    """The content of a LIBSVM file.

    A feature is named by its index as written, so files that count from 0 and from 1 need no
    telling apart, and `matrix` has a column only for each index that occurs.
    """

    source: str
    names: list[str]
    matrix: sparse.csr_array
    labels: np.ndarray
    lines: np.ndarray
    notes: list[str]


def _content_lines(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(iterate_lines(text), 1):
        if content := line.partition("#")[0].strip():
            yield number, content


def looks_like_libsvm(text: str) -> bool:
    """Whether the first line that is more than a label has the form of LIBSVM."""
    for _, line in islice(_content_lines(text), _SAMPLE_LINES):
        if not re.fullmatch(_NUMBER, line):
            return _START.fullmatch(line) is not None
    return False


def parse_libsvm(text: str, source: str, notes: Sequence[str] = ()) -> SparseTable:
    """Parse the text of a LIBSVM file; `source` names it in messages."""
    labels, lines, starts, pairs = [], [], [0], array("d")
    has_queries = False
    for number, line in _content_lines(text):
        found = _LINE.fullmatch(line)
        if not found:
            raise DataError(f"{source}, line {number}: {_describe_fault(line)}")
        labels.append(float(found[1]))
        lines.append(number)
        has_queries |= found[2] is not None
        pairs.extend(map(float, found[3].replace(":", " ").split()))
        starts.append(len(pairs) // 2)
    if not pairs:
        raise DataError(f"{source} has no index:value pairs.")
    indices, values = np.frombuffer(pairs).reshape(-1, 2).T
    used, columns = np.unique(indices.astype(np.int64), return_inverse=True)
    matrix = sparse.csr_array((values.copy(), columns, starts), shape=(len(lines), len(used)))
    matrix.sum_duplicates()
    repeats = np.diff(matrix.indptr) != np.diff(starts)
    infinite = ~np.isfinite(abs(matrix).sum(axis=1)) | ~np.isfinite(labels)
    for faulty, fault in ((repeats, "an index is repeated"), (infinite, "a number is too large")):
        if faulty.any():
            raise DataError(f"{source}, line {lines[np.argmax(faulty)]}: {fault}.")
    notes = [*notes, "ignored the qid fields"] if has_queries else list(notes)
    names = [str(index) for index in used]
    return SparseTable(source, names, matrix, np.array(labels), np.array(lines), notes)


def _describe_fault(line: str) -> str:
    label, *pairs = line.split()
    if not re.fullmatch(_NUMBER, label, re.ASCII):
        return f"the label {label[:40]!r} is not one finite number."
    for pair in pairs:
        if not re.fullmatch(rf"{_PAIR}|qid:\d+", pair, re.ASCII):
            return f"{pair[:40]!r} is not an index and a finite number, like 3:0.5."
    return "expected a label, then index:value pairs separated by spaces."

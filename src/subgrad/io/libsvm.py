"""Read LIBSVM (SVMlight) files: a label, then ``index:value`` pairs, on each line."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
from pyarrow import compute
from scipy import sparse

from subgrad.io import arrow
from subgrad.io.errors import DataError
from subgrad.io.text import TextBlock, iterate_lines, line_starts, single_block

# These patterns serve both Python and Arrow, whose matcher (RE2) takes linear time.
_NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_PAIR = rf"[0-9]{{1,15}}:{_NUMBER}"  # a double holds 15 digits exactly
_QUERY = r"\s+qid:[0-9]+"
_LABELS = rf"{_NUMBER}(?:,{_NUMBER})*"
_LINE = rf"^{_NUMBER}(?:{_QUERY})?(?:\s+{_PAIR})*$"
_START = re.compile(rf"{_LABELS}(?:{_QUERY})?\s+{_PAIR}(?:\s+[0-9]+:\S*)*")
_QUERY_NOTE = "ignored the qid fields"
_SAMPLE_LINES = 50
_SAMPLE_LENGTH = 2000  # of each line
# Indices up to this many times the number of entries are renumbered by a table, not by sorting.
_TABLE_RATIO = 4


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


class _Examples(NamedTuple):
    """The lines of one block: for each its number, label and count of pairs; then the pairs."""

    lines: np.ndarray
    labels: np.ndarray
    counts: np.ndarray
    indices: np.ndarray
    values: np.ndarray


def looks_like_libsvm(text: str) -> bool:
    """Whether the first line that is more than a label has the form of LIBSVM."""
    starts = (
        line if len(line) <= _SAMPLE_LENGTH else line[:_SAMPLE_LENGTH].rsplit(None, 1)[0]
        for line in iterate_lines(text)
        if not line[:_SAMPLE_LENGTH].isspace()
    )
    contents = (start.partition("#")[0].strip() for start in starts)
    for line in islice(filter(None, contents), _SAMPLE_LINES):
        if not re.fullmatch(_NUMBER, line):
            return _START.fullmatch(line) is not None
    return False


def parse_libsvm(text: str, source: str) -> SparseTable:
    """Like `read_libsvm`, from text in memory."""
    return read_libsvm(single_block(text), source, [])


def read_libsvm(blocks: Iterable[TextBlock], source: str, notes: list[str]) -> SparseTable:
    """Parse the text of a LIBSVM file; `source` names it in messages."""
    parts = [_parse_block(block, source, notes) for block in blocks]
    lines, labels, counts, indices, values = map(np.concatenate, zip(*parts, strict=True))
    del parts
    if not len(values):
        raise DataError(f"{source} has no index:value pairs.")
    used, columns = _renumbered(indices)
    starts = np.append(0, np.cumsum(counts))
    matrix = sparse.csr_array((values, columns, starts), shape=(len(lines), len(used)))
    matrix.sum_duplicates()
    repeats = np.diff(matrix.indptr) != counts
    infinite = ~np.isfinite(abs(matrix).sum(axis=1)) | ~np.isfinite(labels)
    for faulty, fault in ((repeats, "an index is repeated"), (infinite, "a number is too large")):
        if faulty.any():
            raise DataError(f"{source}, line {lines[np.argmax(faulty)]}: {fault}.")
    return SparseTable(source, list(map(str, used.tolist())), matrix, labels, lines, notes)


def _parse_block(block: TextBlock, source: str, notes: list[str]) -> _Examples:
    texts = arrow.from_bytes(block.data, line_starts(block.data))
    if b"#" in block.data:
        texts = compute.replace_substring_regex(texts, "#.*", "")
    texts = compute.utf8_trim_whitespace(texts)
    filled = np.flatnonzero(arrow.to_numpy(compute.binary_length(texts), int))
    texts, lines = texts.take(arrow.from_numpy(filled)), block.line + filled
    is_sound = arrow.to_numpy(compute.match_substring_regex(texts, _LINE), bool)
    if not is_sound.all():
        faulty = int(np.argmin(is_sound))
        raise DataError(f"{source}, line {lines[faulty]}: {_describe_fault(texts[faulty].as_py())}")
    if b"q" in block.data and compute.any(compute.match_substring(texts, "qid:")).as_py():
        texts = compute.replace_substring_regex(texts, _QUERY, "")
        if _QUERY_NOTE not in notes:
            notes.append(_QUERY_NOTE)
    words = compute.ascii_split_whitespace(compute.replace_substring(texts, ":", " "))
    numbers = arrow.to_numpy(words.flatten(), float)
    starts = arrow.to_numpy(words.offsets, int)
    pairs = np.delete(numbers, starts[:-1])
    indices, values = pairs[::2].astype(np.int64), pairs[1::2].copy()
    return _Examples(lines, numbers[starts[:-1]], np.diff(starts) // 2, indices, values)


def _renumbered(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices that occur, in order, and the position of each entry's among them."""
    if indices.max() > _TABLE_RATIO * len(indices):
        return np.unique(indices, return_inverse=True)
    occurs = np.bincount(indices) > 0
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[indices]


def _describe_fault(line: str) -> str:
    label, *pairs = line.split()
    if "," in label and re.fullmatch(_LABELS, label):
        return (
            f"the label {label[:40]!r} lists several classes, and multi-label data is not "
            "supported. Write one label a line, with a point as its decimal mark."
        )
    if not re.fullmatch(_NUMBER, label):
        return f"the label {label[:40]!r} is not one finite number."
    for pair in pairs:
        if not re.fullmatch(rf"{_PAIR}|qid:\d+", pair, re.ASCII):
            return f"{pair[:40]!r} is not an index and a finite number, like 3:0.5."
    return "expected a label, then index:value pairs separated by spaces."

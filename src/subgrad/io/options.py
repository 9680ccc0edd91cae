"""What the user says about a data file, and the lines that this leaves of its text."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from subgrad.io.errors import DataError
from subgrad.io.text import TextBlock, count_lines, line_starts

_LINES_IN_A_NOTE = 5


@dataclass(frozen=True)
class FileOptions:
    """The keywords of `read_table`, and what the commands know besides."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    sheet: str | int | None = None
    comment: str | None = None
    missing: Sequence[str] = ()
    last_line: int | None = None
    # Read as for a model of format 1 or 2, whose coefficients are in the units that it read.
    is_legacy: bool = False

    def __post_init__(self) -> None:
        delimiter, comment, first, last = (
            self.delimiter, self.comment, self.header_line, self.last_line,
        )  # fmt: skip
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise DataError(
                f"The delimiter is one character such as ',' or ';', not {delimiter!r}."
            )
        if self.decimal not in (None, ".", ","):
            raise DataError(f"The decimal mark is '.' or ',', not {self.decimal!r}.")
        if first is not None and first < 0:
            raise DataError(f"The header's line is counted from 1, or 0 for none, not {first}.")
        if last is not None and last <= (first or 0):
            raise DataError(f"The last line is counted from 1, and below the header, not {last}.")
        if comment is not None and not (isinstance(comment, str) and comment.strip()):
            raise DataError(f"A comment begins with a text such as '#' or '//', not {comment!r}.")

    def refuse(self, source: str, kind: str, *names: str) -> None:
        """Raise if one of these options, which this kind of file has no use for, is given."""
        for name in names:
            if getattr(self, name) not in (None, ()):
                raise DataError(f"{source} is {kind}. Leave out --{name.replace('_', '-')}.")

    def check_for_parquet(self, source: str) -> None:
        names = "delimiter", "encoding", "header_line", "sheet", "comment", "last_line"
        self.refuse(source, "Parquet", *names)


def chosen_lines(
    blocks: Iterable[TextBlock], options: FileOptions, notes: list[str], word: str = "line"
) -> Iterator[TextBlock]:
    """The text up to the last line, with its comments blank. The notes come when it is used up."""
    comments: list[int] = []
    last = options.last_line
    for block in blocks:
        rest = b""
        if last is not None and last + 1 - block.line < count_lines(block.data):
            end = line_starts(block.data)[max(last + 1 - block.line, 0)]
            block, rest = TextBlock(block.line, block.data[:end]), block.data[end:]
        if block.data:
            yield _without_comments(block, options, comments)
        if rest.strip():
            notes.append(f"skipped all below {word} {last} (--last-line)")
            break
    if comments:
        notes.append(f"skipped the comments on {list_lines(comments, word)}")


def _without_comments(block: TextBlock, options: FileOptions, found: list[int]) -> TextBlock:
    """The header's line loses only its sign, and a line inside a quoted cell is no comment."""
    if options.comment is None or (sign := options.comment.strip().encode()) not in block.data:
        return block
    line, counted = block.line, 0

    def blanked(match: re.Match[bytes]) -> bytes:
        nonlocal line, counted
        if match[2] is None:
            return match[0]
        line, counted = line + block.data.count(b"\n", counted, match.start()), match.start()
        if line == options.header_line:
            return match[1] + match[2]
        found.append(line)
        return b""

    pattern = rb'(?m)^ *("?)%b(.*)|(?<![^\n\t ,;|])"(?:[^"]++|"")*+"' % re.escape(sign)
    return TextBlock(block.line, re.sub(pattern, blanked, block.data))


def list_lines(lines: Sequence[int], word: str) -> str:
    listed = ", ".join(map(str, lines[:_LINES_IN_A_NOTE]))
    more = len(lines) - _LINES_IN_A_NOTE
    return f"{word}{'s' * (len(lines) > 1)} {listed}" + (f" and {more} more" if more > 0 else "")

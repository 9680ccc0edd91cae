"""The start of a delimited table: its delimiter, its header, and the first line of its data."""

import re
from collections.abc import Iterator, Sequence
from itertools import dropwhile, islice

from subgrad.io import layout
from subgrad.io.columns import clean_label
from subgrad.io.errors import DataError
from subgrad.io.layout import COMMENT_SIGN, Row
from subgrad.io.limits import MIB
from subgrad.io.numerals import is_number, is_text, plain_mark
from subgrad.io.options import FileOptions
from subgrad.io.text import TextBlock, count_lines, iterate_lines

REMARK, REPEATED_HEADER = "skipped the remark on {}", "skipped the repeated header on {}"
_ABOVE = "skipped {} above the table"
_FILLED_LINE = re.compile(rb"\S.*")
# The layout is found from the first block, or from as many as hold this many lines.
_HEAD_LINES = 12
_LONG_BLOCK_BYTES = 10 * MIB
_COMMENTS_TRIED = 100


def take_head(blocks: Iterator[TextBlock], options: FileOptions) -> TextBlock:
    taken, found, lines = [], 0, (options.header_line or 0) + _HEAD_LINES
    for block in dropwhile(lambda block: block.data.isspace(), blocks):
        taken.append(block)
        found += sum(1 for _ in islice(_FILLED_LINE.finditer(block.data), lines))
        # Lines this long are likely past the limit on columns, so look now.
        if found >= lines or len(block.data) > _LONG_BLOCK_BYTES or block.data.isspace():
            break
    return TextBlock(taken[0].line if taken else 1, b"".join(block.data for block in taken))


class Head:
    """The layout of a table. `remarks` has the lines to which each note applies."""

    def __init__(self, block: TextBlock, options: FileOptions, expected: Sequence[str]) -> None:
        self._block, self._missing = block, frozenset(map(str.strip, options.missing))
        text, given = block.data.decode(), options.header_line
        hint = options.delimiter or layout.hinted_delimiter(text)
        # What lies above a given header says nothing of the table.
        if given:
            above = "".join(islice(iterate_lines(text), max(given - block.line, 0)))
        else:
            above = layout.split_preamble(text)[0]
        self._text, self._line = text[len(above) :], block.line + above.count("\n")
        self.delimiter = hint or layout.find_delimiter(
            *((self._text, self._line) if given else (text, block.line))
        )
        self._sample = sample = layout.sample_rows(self._rows())
        if given and (not sample or sample[0].line != given):
            raise DataError(f"line {given}, given as the header, holds nothing.")
        if not sample:
            raise DataError("it holds only separators." if text.strip() else "it has no rows.")
        skipped = {
            line: content
            for line, content in enumerate(iterate_lines(above), block.line)
            if content.replace(self.delimiter, "").strip()
        }
        self.numeric = layout.numeric_columns(sample)
        self.header = sample[0] if given else None
        if given is None:
            comments = [self._comment(*each) for each in list(skipped.items())[-_COMMENTS_TRIED:]]
            self.header = layout.find_header(sample, self.numeric, expected, comments)
        header_line = self.header.line if self.header else None
        self.remarks = {_ABOVE: [line for line in skipped if line != header_line]}
        body = layout.body_rows(sample)
        self.is_wide = bool(self.numeric) and sum(map(bool, (self.header or body[-1]).cells)) > 1
        if self.header:
            self.names = self._names(self.header)
        else:
            self.names = [""] * max(len(row.cells) for row in body)
        # Rows may end with a separator that the header lacks.
        self.width = max(len(self.names), layout.usual_width(body))
        self.first_line = self._first_data_line()
        if given is None:
            self._check_comments()

    def body(self) -> TextBlock:
        """The block from the first row of data on."""
        start = 0
        for _ in range(self.first_line - self._block.line):
            start = self._block.data.index(b"\n", start) + 1
        return TextBlock(self.first_line, self._block.data[start:])

    def plain_marks(self) -> list[str | None]:
        """For each column that begins with plain numbers their mark, or "" if they are whole."""
        count = len(self.names)
        rows = [
            r.cells for r in self._sample if r.line >= self.first_line and len(r.cells) >= count
        ]
        if self.header and any(map(is_number, self.header.cells)):
            return []  # such a header, if repeated, would pass for data
        return list(map(plain_mark, islice(zip(*rows, strict=False), count)))

    def remark(self, remark: str, line: int) -> None:
        self.remarks.setdefault(remark, []).append(line)

    def is_skipped(self, row: Row) -> bool:
        """Whether a row is the header again or a remark, which is then noted."""
        row = self._with_joined_sign(row)
        if self.header and row.cells == self.header.cells:
            self.remark(REPEATED_HEADER, row.line)
        elif self.is_wide and _is_remark(self.marked(row)):
            self.remark(REMARK, row.line)
        else:
            return False
        return True

    def marked(self, row: Row) -> Row:
        """The row with the user's marks of an empty cell as a usual one."""
        return row._replace(
            cells=["NA" if c in self._missing and c and is_text(c) else c for c in row.cells]
        )

    def _rows(self) -> Iterator[Row]:
        rows = layout.split_rows(self._text, self.delimiter, self._line)
        for row in map(self._with_joined_sign, rows):
            # A row without a number may be the header, in which a mark is a name.
            yield self.marked(row) if self._missing and any(map(is_number, row.cells)) else row

    def _comment(self, line: int, content: str) -> Row:
        row = next(layout.split_rows(content, self.delimiter, line))
        return self._with_joined_sign(row)

    def _with_joined_sign(self, row: Row) -> Row:
        """Between spaces, as numpy.savetxt writes a header, the comment sign is no cell."""
        if row.cells[0] != "#" or self.delimiter != layout.SPACES:
            return row
        return row._replace(cells=[" ".join(row.cells[:2]), *row.cells[2:]])

    def _names(self, header: Row) -> list[str]:
        names = [clean_label(cell) for cell in header.cells]
        names[0] = names[0].removeprefix("# ")
        below = [row for row in self._sample if row.line > header.line]
        if layout.has_row_names(below, len(names), self.delimiter):
            names.insert(0, "")
        widest = max((len(row.cells) for row in below), default=len(names))
        while len(names) > widest and not names[-1]:  # a separator ends the header alone
            names.pop()
        if any(map(is_number, names)):
            self.remark(
                "took {} as the header, though it holds numbers (--header-line)", header.line
            )
        return names

    def _first_data_line(self) -> int:
        if self.header:
            start = self.header.line + 1
        else:
            start = next((row.line for row in self._sample if any(map(is_number, row.cells))), 1)
        for row in self._rows():
            if row.line < start:
                if row != self.header:
                    self.remark(_ABOVE, row.line)
            elif self.is_skipped(row):
                continue
            elif self.is_wide and layout.is_units(self.marked(row), self.numeric):
                self.remark("skipped {} under the header, which holds no number", row.line)
            else:
                return row.line
        return self._block.line + count_lines(self._block.data)

    def _check_comments(self) -> None:
        """Refuse a table that begins among lines that look like comments of another kind."""
        first = self._sample[0]
        sign = COMMENT_SIGN.match(first.cells[0])
        if not sign or sign[0] == "#":
            return
        lines = [row.line for row in self._sample if row.cells[0].startswith(sign[0])]
        is_a_cell = len(lines) == 1 and self.delimiter != layout.SPACES  # such as "% change"
        if not is_a_cell and (self.header.line if self.header else self.first_line) in lines:
            raise DataError(
                f"line {first.line} begins with {sign[0]!r}. If such lines are comments, give "
                f"--comment {sign[0]!r}. If one holds the names, give it as --header-line too."
            )


def _is_remark(row: Row) -> bool:
    """A comment or a footnote: text in the first cell alone, or after a comment sign."""
    first = row.cells[0]
    if first.startswith("# ") and not any(map(is_number, row.cells)):
        return True
    return not any(islice(row.cells, 1, None)) and is_text(first)

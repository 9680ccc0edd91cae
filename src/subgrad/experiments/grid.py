"""A table as terminal text, Markdown, HTML or CSV. Text stays text in each."""

import csv
import html
import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_MARKDOWN_SYNTAX = re.compile(r"[\\`*\[\]|#~$]|(?<!\w)_|_(?!\w)")


class Field(NamedTuple):
    title: str
    format: str = ""  # for numbers; empty for text


@dataclass(frozen=True)
class Grid:
    """Rows of text, numbers and None (an empty cell) under `columns`."""

    columns: Sequence[Field]
    rows: Sequence[Sequence[Any]]

    def only(self, titles: Sequence[str]) -> "Grid":
        """The columns with these titles, in that order."""
        kept = [[column.title for column in self.columns].index(title) for title in titles]
        return Grid([self.columns[i] for i in kept], [[row[i] for i in kept] for row in self.rows])

    def text(self) -> str:
        lines = [[_printable(cell) for cell in line] for line in self._lines()]
        widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
        aligns = [">" if column.format else "<" for column in self.columns]
        layout = "  ".join(f"{{:{a}{w}}}" for a, w in zip(aligns, widths, strict=True))
        return "\n".join(layout.format(*line).rstrip() for line in lines)

    def markdown(self) -> str:
        header, *body = ([markdown_text(cell) for cell in line] for line in self._lines())
        rule = ["---:" if column.format else "---" for column in self.columns]
        return "".join(f"| {' | '.join(line)} |\n" for line in [header, rule, *body])

    def html(self) -> str:
        sides = ["right" if column.format else "left" for column in self.columns]

        def row(line: list[str], tag: str) -> str:
            cells = (
                f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
                for cell, side in zip(line, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>\n"

        header, *body = self._lines()
        rows = "".join(row(line, "td") for line in body)
        return f"<table>\n<thead>{row(header, 'th')}</thead>\n<tbody>\n{rows}</tbody>\n</table>"

    def csv(self) -> str:
        """Numbers keep all their digits. Text that looks like a formula gains an apostrophe."""
        buffer = io.StringIO()
        for line in [[column.title for column in self.columns], *self.rows]:
            csv.writer(buffer).writerow(map(_spreadsheet_cell, line))
        return buffer.getvalue()

    def _lines(self) -> list[list[str]]:
        body = [list(map(_formatted, row, self.columns)) for row in self.rows]
        return [[column.title for column in self.columns], *body]


def markdown_text(text: str) -> str:
    """`text`, safe in a Markdown heading or cell."""
    return _MARKDOWN_SYNTAX.sub(r"\\\g<0>", html.escape(_printable(text), quote=False))


def _formatted(cell: Any, column: Field) -> str:
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    return cell if isinstance(cell, str) else format(cell, column.format)


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _spreadsheet_cell(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    is_formula = cell.startswith(_FORMULA_STARTS) or cell.lstrip().startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell

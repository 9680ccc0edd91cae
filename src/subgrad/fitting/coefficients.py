"""Coefficients of quantile fits with their standard errors: as text, HTML, a frame or a plot."""

import html
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError, unknown_name
from subgrad.extras import require
from subgrad.figures import save_figure

INTERCEPT = "(intercept)"
_FIELDS = ("coef", "se", "lower", "upper", "p")
_MOST_ROWS, _MOST_PANELS = 200, 36
_WIDEST_BAND = 5  # times the usual one
_BLUE = "#0072B2"


@dataclass(frozen=True, eq=False, repr=False)
class CoefficientTable:
    """Coefficients with their standard errors. It prints as a table, also in a notebook.

    Attributes
    ----------
    names : ndarray of str
        The intercept first, if there is one.
    coef, se, lower, upper, p : ndarray of shape (names,) or (quantiles, names)
        The coefficients, their standard errors, the ends of their intervals, and the two-sided
        p-values against 0. All but `coef` are NaN where no valid error exists.
    quantiles : ndarray
    level : float
        That of the intervals, each of which holds for one coefficient at one quantile.
    method : str
        The kind of standard error, in words.
    notes : list of str
        Why an error is missing, and what makes the others doubtful.
    """

    names: np.ndarray
    coef: Array
    se: Array
    lower: Array
    upper: Array
    p: Array
    quantiles: Array
    level: float
    method: str
    notes: list[str]
    _withheld: list[str] = field(default_factory=list)  # the notes that deserve a warning

    def __repr__(self) -> str:
        lines = iter(aligned([row for _, rows in self._blocks() for row in rows]))
        parts = ["\n".join([title, *(next(lines) for _ in rows)]) for title, rows in self._blocks()]
        return "\n\n".join([*parts, "\n".join(self._closing())]).rstrip()

    def _repr_html_(self) -> str:
        def line(cells: list[str], tag: str) -> str:
            name, *values = map(html.escape, cells)
            inner = "".join(f'<{tag} style="text-align: right">{value}</{tag}>' for value in values)
            return f'<tr><th style="text-align: left">{name}</th>{inner}</tr>'

        body = "".join(
            line([title, *header[1:]], "th") + "".join(line(row, "td") for row in rows)
            for title, (header, *rows) in self._blocks()
        )
        closing = "<br>".join(map(html.escape, self._closing()))
        # The classes keep MathJax from reading a name with dollar signs as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore"><table>{body}</table>{closing}</div>'

    def to_frame(self) -> Any:
        """The table as a pandas data frame, with the columns coef, se, lower, upper and p.

        Returns
        -------
        pandas.DataFrame
            Indexed by name or, for a sequence of quantiles, by quantile and name.
        """
        import pandas as pd

        index = pd.Index(self.names, name="name")
        if self.coef.ndim == 2:
            index = pd.MultiIndex.from_product([self.quantiles, index], names=["quantile", "name"])
        return pd.DataFrame({name: getattr(self, name).ravel() for name in _FIELDS}, index)

    def plot(
        self, path: str | os.PathLike[str] | None = None, names: Sequence[str] | None = None
    ) -> Any:
        """Draw each coefficient against the quantile, in its band. It needs the ``plot`` extra.

        Parameters
        ----------
        path : path-like, optional
            Where to save it, in the format that the ending names.
        names : sequence of str, optional
            The coefficients to draw; by default the first 36 that are not held fixed.

        Returns
        -------
        matplotlib.figure.Figure
        """
        known = self.names.tolist()
        coef, se = self._cube()[:2]
        is_fixed = np.isnan(se).all(axis=0) & (coef == coef[0]).all(axis=0) & np.isfinite(se).any()
        free = self.names[~is_fixed].tolist()
        wanted = free[:_MOST_PANELS] if names is None else np.atleast_1d(names).tolist()
        if not len(wanted):
            raise ModelError("names is empty, so there is nothing to draw.")
        if unknown := [name for name in wanted if name not in known]:
            raise unknown_name("coefficient", unknown[0], known)
        columns = min(len(wanted), max(3, int(np.ceil(np.sqrt(len(wanted))))))
        columns = 2 if len(wanted) == 4 else columns
        rows = -(-len(wanted) // columns)
        size = max(3.1 * columns, 6.4), 2.4 * rows + 0.9
        figure = require("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
        levels, order = np.unique(self.quantiles, return_index=True)
        for number, name in enumerate(wanted, 1):
            axes = figure.add_subplot(rows, columns, number, xlim=(0, 1))
            coef, _, low, high, _ = self._cube()[:, order, known.index(name)]
            axes.fill_between(levels, low, high, color=_BLUE, alpha=0.2, linewidth=0)
            # An interval with no neighbour has no band.
            has = np.pad(np.isfinite(low), 1)
            alone = ~(has[:-2] | has[2:])
            axes.vlines(levels[alone], low[alone], high[alone], _BLUE, alpha=0.3, linewidth=6)
            axes.plot(levels, coef, "o-", color=_BLUE, markersize=3.5)
            bottom, top = axes.get_ylim()
            if has.any():  # one huge interval should not flatten the rest
                reach = _WIDEST_BAND * np.nanmedian(high - low)
                bottom, top = max(bottom, coef.min() - reach), min(top, coef.max() + reach)
            axes.axhline(0, color="0.4", linewidth=0.8, linestyle="--")
            axes.set_ylim(bottom, top)
            axes.ticklabel_format(axis="y", scilimits=(-5, 9), useOffset=False)
            axes.set_title(name if len(name) <= 36 else name[:35] + "…", size=10, parse_math=False)
            axes.set_xlabel("quantile" * (number > len(wanted) - columns))
            axes.grid(color="0.92")
            axes.set_axisbelow(True)
        is_cut = names is None and len(wanted) < len(free)
        title = (
            f"The first {len(wanted)} of {len(known)} coefficients" if is_cut else "Coefficients"
        )
        if self.method:
            title += f", with pointwise {100 * self.level:g}% intervals\n{self.method}"
        figure.suptitle(title, size=11)
        if path is not None:
            save_figure(figure, path)
        return figure

    def _only_row(self) -> "CoefficientTable":
        return replace(self, **{name: getattr(self, name)[0] for name in _FIELDS})

    def _cube(self) -> Array:
        """By field, quantile and name."""
        return np.array([np.atleast_2d(getattr(self, name)) for name in _FIELDS])

    def _blocks(self) -> Iterator[tuple[str, list[list[str]]]]:
        """For each quantile a title, and rows of cells that begin with a header."""
        share = f"{100 * self.level:g}%"
        header = ["", "coefficient", "std. error", f"lower {share}", f"upper {share}", "p"]
        for level, block in zip(self.quantiles, self._cube().transpose(1, 2, 0), strict=True):
            rows = zip(self.names[:_MOST_ROWS], block, strict=False)
            yield f"Quantile {level:g}", [header, *([name, *_cells(*row)] for name, row in rows)]

    def _closing(self) -> list[str]:
        hidden = len(self.names) - _MOST_ROWS
        lines = [f"... and {hidden} more coefficients"] * (hidden > 0)
        lines += (
            [f"{self.method[0].upper()}{self.method[1:]}.".replace("Iid", "IID")]
            if self.method
            else []
        )
        return lines + [f"Note: {note}." for note in self.notes]


def aligned(rows: list[list[str]]) -> list[str]:
    """Lines with the first cell at the left, and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, values, widths[1:])]).rstrip()
        for name, *values in rows
    ]


def _cells(coef: float, se: float, lower: float, upper: float, p: float) -> list[str]:
    """The numbers to the place of the error's third digit."""
    if not se > 0:
        return [f"{coef:.6g}", "", "", "", ""]
    place = int(np.floor(np.log10(se))) - 2
    if -8 <= place <= 6:
        cells = [f"{value:z.{max(-place, 0)}f}" for value in (coef, se, lower, upper)]
    else:
        digits = np.floor(np.log10(np.maximum(np.abs([coef, se, lower, upper]), se))) - place
        cells = [f"{v:.{int(n)}e}" for v, n in zip((coef, se, lower, upper), digits, strict=True)]
    return [*cells, "<0.001" if p < 0.001 else f"{p:.3f}"]

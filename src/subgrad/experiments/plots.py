"""Convergence plots."""

import re
from collections.abc import Mapping
from itertools import cycle, product
from typing import Any

import numpy as np

from subgrad.errors import unknown_name
from subgrad.experiments.contender import OURS
from subgrad.experiments.paper import relative_gap
from subgrad.experiments.sequence import curves
from subgrad.extras import require
from subgrad.solve.result import Result

AXES = {"steps": "iteration", "evaluations": "nfev", "time": "time"}

# Okabe and Ito's palette, which colour-blind readers can tell apart; dashes repeat the message.
_STYLES: dict[str, tuple[str, Any]] = {
    "sg": ("#E69F00", ":"),
    "single_dsg": ("#56B4E9", "-."),
    "multi_dsg": ("#009E73", "-"),
    "pds s=1": ("#0072B2", "-"),
    "pds s=1.5": ("#CC79A7", "--"),
    "pds s=2": ("#D55E00", (0, (3, 1, 1, 1, 1, 1))),
    "single_dsg restarted": ("#56B4E9", (0, (5, 1))),
    "multi_dsg restarted": ("#009E73", (0, (5, 1))),
    "pds restarted": ("#0072B2", (0, (1, 0.6))),
    "bundle": ("#000000", "--"),
    "alm": ("#000000", "-"),
    "interior_point": ("#777777", "--"),
    "clarabel": ("#777777", "-"),
    "low_rank": ("#000000", ":"),
}
_WIDTH, _RESTARTED_WIDTH = 1.2, 2.6
_LEGEND_COLUMNS = 4
_SMALLEST_SHOWN = 1e-10
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def convergence_figure(
    title: str, results: Mapping[str, Result], optimum: float | None, against: str = "steps"
) -> Any:
    """Two panels, gap (or value) and infeasibility, along each method's own sequence."""
    if against not in AXES:
        raise unknown_name("axis", against, AXES)
    figure = require("matplotlib.figure", "plot").Figure(figsize=(10, 4.8))
    left, right = figure.subplots(1, 2, sharex=True)
    figure.subplots_adjust(left=0.075, right=0.985, top=0.91, bottom=0.28, wspace=0.2)
    lines = []
    for (label, result), (colour, dashes) in zip(results.items(), _styles(results), strict=True):
        shown = slice(1 if len(result.history.fun) > 1 else 0, None)  # step 0 has no logarithm
        cost = result.history[AXES[against]][shown]
        values, infeasibility = (curve[shown] for curve in curves(result))
        if optimum is not None:
            gaps = np.array([relative_gap(value, optimum) for value in values])
            values = np.maximum(gaps, _SMALLEST_SHOWN)
        infeasibility = np.maximum(infeasibility, _SMALLEST_SHOWN)
        width = _RESTARTED_WIDTH if OURS in label else _WIDTH
        style = {"color": colour, "linestyle": dashes, "linewidth": width}
        lines += left.plot(cost, values, **style)
        # Points, where a line would dive to zero and back on every other step.
        is_zero = infeasibility <= _SMALLEST_SHOWN
        right.plot(cost[~is_zero], infeasibility[~is_zero], **style)
        _mark_feasible(right, cost[is_zero], colour, len(lines))
    left.set(ylabel="value" if optimum is None else "relative gap to the optimum")
    left.set_yscale("linear" if optimum is None else "log")
    right.set(ylabel="infeasibility (dots: feasible)", yscale="log")
    _leave_room_for_marks(right, len(lines))
    for axes in (left, right):
        axes.set(xlabel="seconds" if against == "time" else against, xscale="log")
        axes.minorticks_off()
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() == "log":
                axis.set_major_formatter(_power_of_ten)
        axes.grid(color="0.9")
    figure.suptitle(title, parse_math=False)
    columns = min(max(len(lines), 1), _LEGEND_COLUMNS)
    legend = figure.legend(lines, list(results), loc="lower center", ncols=columns, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def _power_of_ten(value: float, position: int) -> str:
    """A tick's label in plain text, which draws much faster than Matplotlib's mathematics."""
    exponent = round(np.log10(value))
    is_power = np.isclose(value, 10.0**exponent, atol=0)
    return "10" + str(exponent).translate(_SUPERSCRIPTS) if is_power else f"{value:g}"


def _mark_feasible(axes: Any, cost: Any, colour: str, lane: int) -> None:
    heights = np.full(len(cost), 0.018 * lane)
    axes.plot(cost, heights, ".", color=colour, markersize=3, transform=axes.get_xaxis_transform())


def _leave_room_for_marks(axes: Any, lanes: int) -> None:
    shown = np.concatenate([[], *(line.get_ydata() for line in axes.lines[::2])])
    shown = shown[np.isfinite(shown)]
    low, high = (shown.min() / 2, shown.max() * 2) if shown.size else (1e-6, 1.0)
    axes.set_ylim(low * (low / high) ** (0.022 * lanes), high)


def _styles(results: Mapping[str, Result]) -> list[tuple[str, Any]]:
    """A method has the same colour in every plot; a repeat of it takes an unused style."""
    colours = list(dict.fromkeys(colour for colour, _ in _STYLES.values()))
    spare = cycle(product([(0, (1, 2)), (0, (6, 2)), (0, (6, 2, 1, 2))], colours))
    styles: list[tuple[str, Any]] = []
    for label, result in results.items():
        key = result.method
        if OURS in label:
            key += " restarted"
        elif key == "pds":
            power = re.search(r"\bs=([\d.]+)", label)
            key = f"pds s={power[1].removesuffix('.0') if power else 1}"
        style = _STYLES.get(key)
        if style is None or style in styles:
            dashes, colour = next(spare)
            style = (colour, dashes)
        styles.append(style)
    return styles

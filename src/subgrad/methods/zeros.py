"""Exact zeros where a 1-norm of the variable holds an entry at 0.

A method leaves such an entry near 0. It is set to 0 if the point then still earns `optimal`: the
model is evaluated again, every row must hold, and any rise of the objective is added to the gap.
An entry that is small but needed raises the objective by more than the error that the method had
proven, and stays.
"""

from dataclasses import replace

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.methods.engine import Outcome
from subgrad.model.atoms.piecewise import Abs
from subgrad.model.model import Model

# The objective may rise by this multiple of the proven error, plus this share of its own size.
_RISE, _ROUNDING = 10.0, 1e-13
# The most evaluations spent on telling needed entries from the others.
_MOST_TRIALS, _MOST_ORACLE_TRIALS = 24, 2


def with_exact_zeros(model: Model, outcome: Outcome, tol: float) -> tuple[Outcome, int]:
    """An optimal outcome, whose `rows` are known, with its zeros set; and the evaluations made."""
    assert outcome.rows is not None
    candidates = _small_entries(model, outcome.x, tol)
    fun = outcome.rows[0]
    error = outcome.gap * (1 + abs(fun))
    allowed_rise = _RISE * error + _ROUNDING * abs(fun)
    best, groups, trials = outcome, [candidates] if candidates.size else [], 0
    while groups and trials < (_MOST_ORACLE_TRIALS if model.has_oracle else _MOST_TRIALS):
        group, x, trials = groups.pop(), best.x.copy(), trials + 1
        x[group] = 0.0
        rows = model.rows_at(x)
        unmet = np.abs(outcome.multipliers) @ (
            model.violations(rows) - model.violations(outcome.rows)
        )
        rise = max(rows[0] - fun, 0.0) + max(unmet, 0.0)
        gap = (error + rise) / (1 + abs(rows[0])) if np.isfinite(rows[0]) else np.inf
        if model.holds(rows, tol) and rise <= allowed_rise and gap <= tol:
            best = replace(outcome, x=x, rows=rows, gap=gap)
        elif len(group) > 1:
            # Needed entries are usually larger by orders of magnitude. The smaller go first.
            middle = 1 + np.diff(np.log(np.abs(best.x[group]))).argmax()
            groups += [group[middle:], group[:middle]]
    return best, trials


def _small_entries(model: Model, x: Array, tol: float) -> Indices:
    """The entries under an absolute value that are nearly 0 and may be 0, the smallest first."""
    variable, is_held = model.variable, np.zeros(len(x), bool)
    for atom in model.atoms:
        if type(atom) is not Abs:
            continue
        (argument,) = atom.args
        # Data has many entries in a row, and is not worth a look.
        if all(b.source is variable and _may_select(b.matrix, b.rows) for b in argument.blocks):
            triplets = zip(*(block.triplets() for block in argument.blocks), strict=True)
            rows, columns, _ = map(np.concatenate, triplets)
            is_alone = np.bincount(rows, minlength=argument.size) == 1
            is_held[columns[(is_alone & (argument.offset == 0))[rows]]] = True
    if not is_held.any():
        return np.flatnonzero(is_held)
    size = np.abs(x)
    is_small = (size > 0) & (size <= np.sqrt(tol) * max(1.0, size.max()))
    entries = np.flatnonzero(is_held & is_small & (variable.lower <= 0) & (variable.upper >= 0))
    return entries[size[entries].argsort()]


def _may_select(matrix: object, rows: int) -> bool:
    """Whether a block's matrix has at most one entry a row on average."""
    if isinstance(matrix, np.ndarray):
        return bool(np.count_nonzero(matrix[:1]) <= 1 and np.count_nonzero(matrix) <= rows)
    return getattr(matrix, "nnz", 0) <= rows

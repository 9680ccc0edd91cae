"""The start of a run: the first cuts, the first metric and the length of the first step."""

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle import tables as at
from subgrad.methods.bundle.explorer import Explorer
from subgrad.methods.bundle.sampler import NotFinite
from subgrad.methods.engine import Start, not_finite_at_start
from subgrad.model.model import Model


def open_run(explorer: Explorer, model: Model, start: Start) -> float:
    """Make the start the centre, and return the first t."""
    cuts, sampler, rows = explorer.cuts, explorer.sampler, explorer.rows
    cuts.points[at.CENTRE] = cuts.points[at.TRIAL] = start.x
    try:
        sampler.evaluate_linear()
        explorer.best = explorer.evaluate()
        explorer.accept(explorer.best)
        slope = np.abs(cuts.slopes[sampler.cut_objective(is_first=True)]).sum(axis=0)
        violations = rows.violations(sampler.values)
        slots = sampler.cut_nonlinear(violations) + _cut_warm_rows(explorer, start, violations)
    except NotFinite:
        values = np.concatenate([[sampler.terms.sum()], sampler.values[rows.model_order]])
        raise not_finite_at_start(model, values) from None
    explorer.metric.start(slope if slope.any() else np.abs(cuts.slopes[slots]).sum(axis=0))
    cuts.restart()
    return _first_t(explorer, start)


def _cut_warm_rows(explorer: Explorer, start: Start, violations: Array) -> list[int]:
    """Cut the rows that a warm start gives multipliers, and price them by those."""
    if start.multipliers is None or explorer.penalty is None:
        return []
    order, sizes = explorer.rows.model_order, np.abs(start.multipliers)
    explorer.penalty.prices[order] = sizes
    sizes *= (order >= explorer.rows.first_linear) | (violations[order] == 0.0)
    largest = np.argsort(-sizes, kind="stable")[: len(start.x)]
    return [explorer.sampler.cut(row) for row in order[largest[sizes[largest] > 0.0]]]


def _first_t(explorer: Explorer, start: Start) -> float:
    """A step as long as the warm start's, or else about as long as the start is large."""
    cuts = explorer.cuts
    slope = cuts.slopes[cuts.active].sum(axis=0)
    square = float(cuts.space[at.WEIGHT] @ cuts.cuts[cuts.active].sum(axis=0) ** 2)
    if not square:
        return 1.0
    length = float(np.linalg.norm(slope))
    decrease = (
        start.memory.get("step", 0.0) * length
        or 0.3 * float(np.abs(slope) @ np.abs(start.x))
        or 0.1 * abs(explorer.centre.objective)
        or length
    )
    return decrease / square

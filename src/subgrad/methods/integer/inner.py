"""The smaller problems inside a tree, each solved by the method that suits it."""

from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError, OracleError
from subgrad.evaluate.evaluator import Evaluator
from subgrad.methods.bundle.engine import Bundle
from subgrad.methods.bundle.options import BundleOptions
from subgrad.methods.chain import Chain, ChainOptions
from subgrad.methods.conic.lowering.rewriter import unsupported
from subgrad.methods.engine import Engine, Outcome, Start
from subgrad.methods.integer.search import IntegerSearch
from subgrad.methods.status import Status
from subgrad.model.model import Model

_MOST_STEPS = 5000
_OF_TOL = 0.25

Answer = tuple[Status, float, Outcome | None]


def solved(tree: IntegerSearch, model: Model, x: Array, cuts: Any) -> Generator[None, None, Answer]:
    """The status, a proven bound and the best point of a copy of the tree's model.

    It pauses after each step, which counts as one of the tree's.
    """
    lower, upper = model.variable.lower, model.variable.upper
    if (lower == upper).all():
        return _at_only_point(tree, model)
    x = np.clip(np.pad(x, (0, len(lower) - len(x))), lower, upper)
    start, settings = Start(x, is_default=True), tree.remaining()
    settings = replace(settings, tol=_OF_TOL * settings.tol)
    engine: Engine
    if model.integers.size:
        engine = type(tree)(model, start, settings, tree.options)
    elif unsupported(model.atoms) is None:
        engine = Chain(model, start, settings, ChainOptions(may_choose_highs=False))
    else:
        engine = Bundle(model, replace(start, cuts=cuts), settings, BundleOptions())
    status, steps, calls = None, tree.nit, tree.nfev
    try:
        engine.snapshot()
        while status is None and (model.integers.size or engine.nit < _MOST_STEPS):
            status = engine.advance(1)
            tree.nit, tree.nfev = steps + engine.nit, calls + engine.nfev
            yield
    except (ModelError, OracleError) as error:
        if "at the start" not in str(error) or error.__cause__:
            raise
        return Status.NUMERICAL_ERROR, -np.inf, None  # the model was finite at no point
    found = engine.outcome()
    if status is Status.INFEASIBLE:
        return status, np.inf, None
    if status is Status.NOT_CONVEX:
        tree.end(status, found.message)
    return status or Status.STALLED, found.lower_bound, restated(found, model, tree.model)


def restated(found: Outcome, copy: Model, model: Model) -> Outcome:
    """A point of a copy of the model, which may have more variables and rows, as the model's."""
    rows = copy.rows_at(found.x) if found.rows is None else found.rows
    count, own = sum(model.sizes[1:]), {model.stated(atom): atom for atom in model.atoms}
    stated = ((copy.stated(atom), array) for atom, array in found.arrays.items())
    arrays = {own[atom]: array for atom, array in stated if atom in own}
    x = found.x[: model.variable.size] + 0.0
    return Outcome(x, found.multipliers[:count], rows[: count + 1], found.gap, arrays=arrays)


def _at_only_point(tree: IntegerSearch, model: Model) -> Answer:
    """No slope is needed there, so it may be on the edge of a domain."""
    evaluator = Evaluator(model.variable, model.expressions, tree.settings.executor)
    evaluator.x[:] = x = model.variable.lower.copy()
    evaluator.forward()
    tree.nfev += 1
    rows, answers = evaluator.rows.copy(), evaluator.answers
    if any(each.is_outside for each in answers.values()):
        return Status.INFEASIBLE, np.inf, None
    evaluator.replay(0)  # the lower estimates of inexact oracles
    least, allowed = evaluator.rows, tree.settings.tol * model.row_scales()
    if least[0] == np.inf or (model.violations(least) > allowed).any():
        return Status.INFEASIBLE, np.inf, None
    if not np.isfinite(least).all():
        return Status.NUMERICAL_ERROR, -np.inf, None
    arrays = {atom: each.extra for atom, each in answers.items() if each.extra is not None}
    found = Outcome(x, np.zeros(len(rows) - 1), rows, arrays=arrays)
    return Status.OPTIMAL, float(least[0]), restated(found, model, tree.model)

"""The fits as problems in one variable: the coefficients, then the intercept if any."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from subgrad.fitting.observations import Observations
from subgrad.fitting.restrictions import Restrictions
from subgrad.model.atoms import sums
from subgrad.model.atoms.operator import affine
from subgrad.model.atoms.piecewise import pinball, pos
from subgrad.model.atoms.smooth import square
from subgrad.model.variable import Variable
from subgrad.solve.problem import Problem


class Margin(NamedTuple):
    """The objective of a support vector machine."""

    C: float
    loss: str = "hinge"
    penalty: str = "l2"


class LinearModel:
    """The `coef`, `intercept` and `scores` of one linear model, over some entries of `x`."""

    def __init__(self, X: Any, x: Any, fit_intercept: bool) -> None:
        size = X.shape[1]
        self.coef = x[:size] if fit_intercept else x
        self.intercept = x[size] if fit_intercept else None
        self.scores = affine(X, self.coef) + self.intercept if fit_intercept else affine(X, x)
        self._residuals: Any = None

    def residuals(self, y: Any) -> Any:
        """One expression for all quantiles, so that screening can reuse what it learns of it."""
        if self._residuals is None:
            self._residuals = y - self.scores
        return self._residuals


def linear_models(
    X: Any, limits: Restrictions, fit_intercept: bool, count: int
) -> list[LinearModel]:
    """Models that lie one after another in one variable."""
    free = [np.inf] * fit_intercept
    lower, upper = np.append(limits.lower, np.negative(free)), np.append(limits.upper, free)
    x, size = Variable(count * len(lower), np.tile(lower, count), np.tile(upper, count)), len(lower)
    parts = [x] if count == 1 else [x[k * size : (k + 1) * size] for k in range(count)]
    return [LinearModel(X, part, fit_intercept) for part in parts]


def quantile_problem(
    data: Observations,
    models: Sequence[LinearModel],
    quantiles: Sequence[float],
    alpha: float,
    limits: Restrictions,
    is_ordered: bool = False,
) -> Problem:
    """For each model, the weighted mean pinball loss plus `alpha` times the coefficients' 1-norm.

    If `is_ordered`, no model's score is above the next one's at any row.
    """
    shares = data.known(data.weights / data.total_weight, (0.0, 1.0))
    objective: Any = 0.0
    for model, quantile in zip(models, quantiles, strict=True):
        objective += sums.sum(pinball(model.residuals(data.y), quantile) * shares)
        if alpha:
            objective += alpha * sums.norm1(model.coef)
    constraints = [each for model in models for each in limits.constraints(model.coef)]
    if is_ordered:
        constraints += [low.scores <= high.scores for low, high in pairwise(models)]
    return Problem(objective, constraints)


def svm_problem(
    model: LinearModel, signs: Any, costs: Any, margin: Margin, limits: Restrictions
) -> Problem:
    """Each row's loss times its cost, plus the penalty."""
    coef, losses = model.coef, pos(1 - model.scores * signs)
    if margin.loss == "squared_hinge":
        losses = square(losses)
    penalty = sums.norm1(coef) if margin.penalty == "l1" else 0.5 * sums.sum_squares(coef)
    return Problem(sums.sum(losses * costs) + penalty, limits.constraints(coef))

"""The two fits as problems in one variable: the coefficients, then the intercept if any."""

from typing import Any

import numpy as np

import subgrad as sg
from subgrad.fitting.restrictions import Restrictions
from subgrad.fitting.rows import total_weight


def quantile_problem(
    X: Any,
    y: Any,
    weights: Any,
    quantile: float,
    alpha: float,
    limits: Restrictions,
    fit_intercept: bool,
) -> sg.Problem:
    """The weighted mean of the pinball loss, plus `alpha` times the 1-norm of the coefficients."""
    coef, scores = _linear_scores(X, limits, fit_intercept)
    objective = sg.sum(sg.pinball(y - scores, quantile) * (weights / total_weight(weights, X)))
    if alpha:
        objective = objective + alpha * sg.norm1(coef)
    return sg.Problem(objective, limits.constraints(coef))


def svm_problem(
    X: Any, signs: Any, costs: Any, limits: Restrictions, fit_intercept: bool
) -> sg.Problem:
    """Each row's hinge loss times its cost, plus half the squared norm of the coefficients."""
    coef, scores = _linear_scores(X, limits, fit_intercept)
    objective = sg.sum(sg.pos(1 - scores * signs) * costs) + 0.5 * sg.sum_squares(coef)
    return sg.Problem(objective, limits.constraints(coef))


def _linear_scores(X: Any, limits: Restrictions, fit_intercept: bool) -> tuple[Any, Any]:
    size = X.shape[1]
    if not fit_intercept:
        coef = sg.Variable(size, limits.lower, limits.upper)
        return coef, sg.affine(X, coef)
    x = sg.Variable(size + 1, np.append(limits.lower, -np.inf), np.append(limits.upper, np.inf))
    return x[:size], sg.affine(X, x[:size]) + x[size]

"""Fit one quantile or several to checked data."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.fitting.linear import LinearFit, Series, Setup
from subgrad.fitting.observations import Observations
from subgrad.fitting.problems import linear_models, quantile_problem
from subgrad.model.deferred import is_dask
from subgrad.solve.result import Result

# A guess goes on from the last two fits by at most this multiple of the step between them.
_LONGEST_EXTRAPOLATION = 2.0


def fit_quantiles(
    data: Observations,
    quantiles: Sequence[float],
    alpha: float,
    setup: Setup,
    non_crossing: bool = False,
) -> LinearFit:
    """Fit each quantile of y given X, with a 1-norm penalty of weight `alpha`.

    In memory each fit starts from its neighbour's. On Dask they are one problem, which shares the
    passes. They are also one problem if they cross and must not.
    """
    levels, firsts, places = np.unique(quantiles, return_index=True, return_inverse=True)
    series, guess = Series(setup), None
    is_ordered = non_crossing and len(levels) > 1
    fit = None
    if len(levels) == 1 or not is_dask(data.X):
        fit = _one_by_one(data, levels.tolist(), alpha, setup, series, firsts.tolist())
        guess = np.concatenate([result.x for result in fit.results])
    if fit is None or (is_ordered and _crosses(data.X, fit)):
        models = linear_models(data.X, setup.limits, setup.fit_intercept, len(levels))
        problem = quantile_problem(data, models, levels.tolist(), alpha, setup.limits, is_ordered)
        result = series.solve(problem, 0, guess)
        fit = LinearFit.of(result.x, [result] * len(levels), setup.fit_intercept)
        if is_ordered and setup.fit_intercept and result.status == "optimal":
            fit.intercept[:] += _clearance(data.X, fit, result) * np.arange(len(levels))
    return LinearFit(fit.coef[places], fit.intercept[places], [fit.results[k] for k in places])


def _one_by_one(
    data: Observations,
    levels: list[float],
    alpha: float,
    setup: Setup,
    series: Series,
    indices: list[int],
) -> LinearFit:
    """Fit the quantile nearest the median, then outwards, where the data is thinner."""
    models = linear_models(data.X, setup.limits, setup.fit_intercept, 1)
    middle = int(np.abs(np.subtract(levels, 0.5)).argmin())
    results: dict[int, Result] = {}
    for k in (*range(middle, len(levels)), *reversed(range(middle))):
        towards = -1 if k > middle else 1
        known = [(levels[j], results[j].x) for j in (k + towards, k + 2 * towards) if j in results]
        guess = _guess(data, levels[k], known, setup.fit_intercept) if known else None
        problem = quantile_problem(data, models, [levels[k]], alpha, setup.limits)
        results[k] = series.solve(problem, indices[k], guess)
    ordered = [results[k] for k in range(len(levels))]
    return LinearFit.of([result.x for result in ordered], ordered, setup.fit_intercept)


def _guess(
    data: Observations, level: float, known: list[tuple[float, Array]], fit_intercept: bool
) -> Array:
    """Extrapolate from the nearest fits, and move the intercept to the residuals' quantile."""
    x = known[0][1].copy()
    if len(known) > 1:
        new, near, far = (np.log(q / (1 - q)) for q in (level, known[0][0], known[1][0]))
        x += min((new - near) / (near - far), _LONGEST_EXTRAPOLATION) * (x - known[1][1])
    if fit_intercept and np.isfinite(x).all():
        residuals = data.y - data.X @ x[:-1]
        if isinstance(data.weights, float):
            residuals.partition(rank := int(level * len(residuals)))
            x[-1] = residuals[rank]
        else:
            x[-1] = np.quantile(residuals, level, weights=data.weights, method="inverted_cdf")
    return x


def _crosses(X: Any, fit: LinearFit) -> bool:
    """Whether two neighbours cross at some row, or come so close that rounding might make them."""
    scores = (X @ coef + intercept for coef, intercept in zip(fit.coef, fit.intercept, strict=True))
    rounding = _rounding(X, fit)
    return any((high - low).min() < rounding for low, high in pairwise(scores))


def _clearance(X: Any, fit: LinearFit, result: Result) -> float:
    """A step between intercepts that makes up for the constraints' tolerance and for rounding."""
    return result.infeasibility + 2 * _rounding(X, fit)


def _rounding(X: Any, fit: LinearFit) -> float:
    largest = np.abs(X.limits if is_dask(X) else [X.min(), X.max()])
    largest = largest[np.isfinite(largest)].max(initial=0.0)
    terms = (largest * np.abs(fit.coef).sum(axis=1) + np.abs(fit.intercept)).max()
    return float(4 * np.sqrt(X.shape[1]) * np.finfo(float).eps * terms)

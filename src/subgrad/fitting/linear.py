"""Fit a quantile regression or a support vector machine to checked data."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import subgrad as sg
from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.fitting.problems import quantile_problem, svm_problem
from subgrad.fitting.restrictions import Restrictions
from subgrad.fitting.rows import checked_weights, weighted_sum


@dataclass(frozen=True, eq=False)
class Setup:
    """What both fits take beside their data and their own parameters."""

    limits: Restrictions
    fit_intercept: bool
    solve_options: Mapping[str, Any]
    previous: Sequence[sg.Result] = ()  # to start from


@dataclass(frozen=True, eq=False)
class LinearFit:
    """A row of `coef`, an intercept and a result for each problem solved."""

    coef: Array
    intercept: Array
    results: list[sg.Result]


def fit_quantile(
    X: Any, y: Any, weights: Any, quantile: float, alpha: float, setup: Setup
) -> LinearFit:
    """Fit the `quantile` of y given X, with a 1-norm penalty of weight `alpha`."""
    weights = checked_weights(weights, X)
    problem = quantile_problem(X, y, weights, quantile, alpha, setup.limits, setup.fit_intercept)
    return _solve([problem], X.shape[1], setup)


def fit_svm(
    X: Any, y: Any, weights: Any, classes: Sequence[Any], C: float, class_weight: Any, setup: Setup
) -> LinearFit:
    """Fit the second of two classes against the first, or else each class against the rest."""
    if len(classes) < 2:
        raise ModelError(
            f"an SVM needs at least 2 classes, but the data has only one class: {classes[0]!r}"
        )
    weights = checked_weights(weights, X)
    factors = _class_factors(class_weight, y, weights, classes)

    def problems() -> Iterator[sg.Problem]:
        is_binary = len(classes) == 2
        for index in [1] if is_binary else range(len(classes)):
            is_member = (y == classes[index]).astype(float)
            # As in LIBLINEAR, a class's weight does not count where it is one of "the rest".
            inside, outside = factors[index], factors[0] if is_binary else 1.0
            costs = (
                C * weights * (inside if inside == outside else _mix(is_member, inside, outside))
            )
            yield svm_problem(X, 2 * is_member - 1, costs, setup.limits, setup.fit_intercept)

    return _solve(problems(), X.shape[1], setup)


def _mix(is_member: Any, inside: float, outside: float) -> Any:
    return is_member * inside + (1 - is_member) * outside


def _class_factors(class_weight: Any, y: Any, weights: Any, classes: Sequence[Any]) -> list[float]:
    if class_weight == "balanced":
        totals = [weighted_sum(y == label, weights) for label in classes]
        return [sum(totals) / (len(classes) * total) if total else 1.0 for total in totals]
    given = class_weight or {}
    # A fold of a cross-validation may lack a class, so spare keys alone are no fault.
    unknown = [label for label in given if label not in classes]
    if unknown and any(label not in given for label in classes):
        raise ModelError(f"class_weight names {unknown}, but the classes are {list(classes)}")
    factors = [float(given.get(label, 1.0)) for label in classes]
    if not all(0 <= factor < np.inf for factor in factors):
        raise ModelError(f"class weights must be finite and not negative, not {given}")
    return factors


def _can_start(problem: sg.Problem, earlier: sg.Result) -> bool:
    return len(earlier.x) == problem.variable.size and bool(np.isfinite(earlier.x).all())


def _solve(problems: Iterable[sg.Problem], size: int, setup: Setup) -> LinearFit:
    results: list[sg.Result] = []
    options = dict(setup.solve_options)
    for index, problem in enumerate(problems):
        start = setup.previous[index] if index < len(setup.previous) else None
        if start is not None and not _can_start(problem, start):
            start = None
        results.append(problem.solve(warm_start=start, **options))
        if results[-1].status == "interrupted":
            options["max_iter"] = 0  # the classes left still need a row each
    points = np.array([result.x for result in results])
    intercept = points[:, size].copy() if setup.fit_intercept else np.zeros(len(results))
    return LinearFit(points[:, :size].copy(), intercept, results)

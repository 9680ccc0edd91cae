"""Fit a support vector machine to checked data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from subgrad.errors import ModelError
from subgrad.fitting.linear import LinearFit, Series, Setup
from subgrad.fitting.observations import Observations
from subgrad.fitting.problems import Margin, linear_models, svm_problem


def fit_svm(data: Observations, margin: Margin, class_weight: Any, setup: Setup) -> LinearFit:
    """Fit the second of two classes against the first, or else each class against the rest."""
    classes = data.classes
    if len(classes) < 2:
        raise ModelError(
            "an SVM needs at least 2 classes, but the data has only one class: "
            f"{shown(classes)[0]!r}"
        )
    factors, is_binary = _class_factors(class_weight, data), len(classes) == 2
    (model,) = linear_models(data.X, setup.limits, setup.fit_intercept, 1)
    series, results = Series(setup), []
    for position, index in enumerate([1] if is_binary else range(len(classes))):
        is_member = (data.y == classes[index]).astype(float)
        # As in LIBLINEAR, a class's weight does not count where it is one of "the rest".
        inside, outside = factors[index], factors[0] if is_binary else 1.0
        factor = inside if inside == outside else is_member * inside + (1 - is_member) * outside
        costs = data.known(margin.C * data.weights * factor, (0.0, np.finfo(float).max))
        signs = data.known(2 * is_member - 1, (-1.0, 1.0))
        problem = svm_problem(model, signs, costs, margin, setup.limits)
        results.append(series.solve(problem, position))
    return LinearFit.of([result.x for result in results], results, setup.fit_intercept)


def shown(classes: Sequence[Any]) -> list[Any]:
    """The classes as they should print."""
    if not isinstance(classes, np.ndarray):
        return list(classes)
    return (classes.astype(str) if classes.dtype.kind in "mM" else classes).tolist()


def _class_factors(class_weight: Any, data: Observations) -> list[float]:
    classes = data.classes
    if class_weight == "balanced":
        totals = data.class_totals()
        return [sum(totals) / (len(classes) * total) if total else 1.0 for total in totals]
    given = class_weight or {}
    # Compared, not looked up: equal times of different types need not have equal hashes.
    keys = [next((key for key in given if key == label), None) for label in classes]
    # A fold of a cross-validation may lack a class, so spare keys alone are no fault.
    unknown = [key for key in given if key not in keys]
    if unknown and None in keys:
        raise ModelError(f"class_weight names {unknown}, but the classes are {shown(classes)}")
    factors = [1.0 if key is None else float(given[key]) for key in keys]
    if not all(0 <= factor < np.inf for factor in factors):
        raise ModelError(f"class weights must be finite and not negative, not {given}")
    return factors

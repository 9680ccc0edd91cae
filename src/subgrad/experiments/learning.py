"""Classifiers under constraints on their losses, on random data that is read in batches."""

from functools import partial
from typing import Any

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.catalog.entry import Entry
from subgrad.model.atoms.oracle import oracle
from subgrad.model.atoms.sums import sum_squares
from subgrad.model.variable import Variable
from subgrad.solve.problem import Problem

_SAMPLES, _FEATURES, _RIDGE = 20_000, 30, 1e-3


def neyman_pearson(seed: int) -> Entry:
    """The least hinge loss on one class, with at most 0.2 on the other."""
    X, signs, _ = _people(seed)
    w = Variable(_FEATURES)
    missed, alarms = (_hinge_loss(each * X[signs == each], w) for each in (1, -1))
    return Entry(Problem(alarms + _RIDGE * sum_squares(w), [missed <= 0.2]), np.zeros(_FEATURES))


def fair_svm(seed: int) -> Entry:
    """A support vector machine whose mean score differs by at most 0.1 between two groups."""
    X, signs, is_member = _people(seed)
    w = Variable(_FEATURES)
    disparity = (X[is_member].mean(axis=0) - X[~is_member].mean(axis=0)) @ w
    objective = _hinge_loss(signs[:, None] * X, w) + _RIDGE * sum_squares(w)
    return Entry(Problem(objective, [disparity <= 0.1, disparity >= -0.1]), np.zeros(_FEATURES))


CLASSIFIERS = {"neyman-pearson": neyman_pearson, "fair-svm": fair_svm}


def _people(seed: int) -> tuple[Array, Array, Any]:
    """Features in units from 1 to 100, the first constant; labels; and a group that they reveal."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(_SAMPLES), rng.standard_normal((_SAMPLES, _FEATURES - 1))])
    scores = X @ rng.standard_normal(_FEATURES) / 2
    signs = np.sign(scores + rng.logistic(size=_SAMPLES))
    is_member = scores + 5 * rng.standard_normal(_SAMPLES) > 0
    return X * 100 ** rng.random(_FEATURES), signs, is_member


def _hinge_loss(signed: Array, w: Variable) -> Any:
    return oracle(partial(_mean_hinge, signed), w, samples=len(signed), name="hinge loss")


def _mean_hinge(signed: Array, w: Array, index: Indices) -> tuple[float, Array]:
    rows = signed[index]
    shortfalls = np.maximum(1 - rows @ w, 0.0)
    return shortfalls.mean(), -np.sign(shortfalls) @ rows / len(index)

"""Tall models that are awkward for a sample, each as a function of a generator and a height."""

import numpy as np
from scipy import sparse

import subgrad as sg


def regression(rng, rows, columns=4):
    X = rng.normal(size=(rows, columns))
    return X, X @ rng.normal(size=columns) + rng.standard_t(2, rows)


def sorted_rows(rng, rows):
    X, y = regression(rng, rows)
    order = y.argsort()
    return X[order], y[order]


def rare_dummies(rng, rows):
    X, y = regression(rng, rows)
    dummies = np.zeros((rows, 5))
    for column, count in enumerate((1, 2, 3, 7, 25)):
        dummies[rng.choice(rows, count, replace=False), column] = 1
    return np.hstack([X, dummies]), y + dummies @ [100, -50, 1e4, 3, -8]


def rare_reference_level(rng, rows):
    X, y = regression(rng, rows, 2)
    level = rng.integers(1, 4, rows)
    level[rng.choice(rows, 3, replace=False)] = 0
    return np.hstack([X, np.eye(4)[level][:, 1:]]), y + 40 * (level == 0)


def discrete(rng, rows):
    X = rng.integers(0, 3, (rows, 3)).astype(float)
    return X, X @ [1, 2, -1] + rng.integers(-2, 3, rows)


def mostly_zero(rng, rows):
    X = rng.normal(size=(rows, 4))
    return X, rng.exponential(size=rows) * (rng.normal(size=rows) + 0.3 * X[:, 0] > 0.6)


def ties_in_one_group(rng, rows):
    X, y = regression(rng, rows, 1)
    group = rng.random(rows) < 0.5
    return np.column_stack([X[:, 0] * group, group]), np.where(group, y, rng.integers(0, 3, rows))


def exact_fit(rng, rows):
    X = rng.normal(size=(rows, 3))
    return X, X @ [1.0, 2.0, 3.0] + 4


def cauchy(rng, rows):
    X = rng.standard_cauchy((rows, 4))
    return X, X.sum(axis=1) + rng.standard_cauchy(rows)


def outliers(rng, rows):
    X, y = regression(rng, rows)
    return X, np.where(rng.random(rows) < 0.002, 1e9, y)


def unequal_spread(rng, rows):
    X = rng.lognormal(size=(rows, 3))
    return X, X.sum(axis=1) + X[:, 0] ** 2 * rng.normal(size=rows)


def badly_scaled(rng, rows):
    X, y = regression(rng, rows)
    return X * [1e-5, 1, 1e5, 1] + [0, 2000, 0, 0], 1e-3 * y


def collinear(rng, rows):
    X, y = regression(rng, rows)
    return np.column_stack([X, X[:, 0] - X[:, 1], np.ones(rows), np.zeros(rows)]), y


def sparse_design(rng, rows):
    X = sparse.random_array((rows, 30), density=0.05, rng=rng, format="csr")
    return X, X @ rng.normal(size=30) + rng.laplace(size=rows)


DATA = [
    regression, sorted_rows, rare_dummies, rare_reference_level, discrete, mostly_zero,
    ties_in_one_group, exact_fit, cauchy, outliers, unequal_spread, badly_scaled, collinear,
    sparse_design,
]  # fmt: skip


def quantile_model(X, y, quantile):
    coef, intercept = sg.Variable(X.shape[1]), sg.Variable()
    return sg.Problem(sg.mean(sg.pinball(y - X @ coef - intercept, quantile)))


def returns(rng, rows, assets=6):
    mean = np.linspace(0.0, 0.05, assets)
    return mean + np.linspace(0.02, 0.3, assets) * rng.standard_t(4, (rows, assets)), mean


def constrained_lad(rng, rows):
    X, y = regression(rng, rows, 5)
    x = sg.Variable(5, lower=[-1, -1, 0, -1, 0.2], upper=[1, 1, 1, 1, 0.2])
    return sg.Problem(sg.norm1(X @ x - y), [sg.sum(x) == 1, x[0] <= x[1] - 0.3])


def lad_in_a_ball(rng, rows):
    X, y = regression(rng, rows)
    x = sg.Variable(4)
    return sg.Problem(sg.mean(abs(X @ x - y)), [sg.norm2(x) <= 0.3])


def svm(rng, rows, rare=0.5):
    X, y = regression(rng, rows)
    signs = np.where(y > np.quantile(y, 1 - rare), 1.0, -1.0)
    w, b = sg.Variable(4), sg.Variable()
    return sg.Problem(sg.sum(sg.pos(1 - signs * (X @ w + b))) + sg.sum_squares(w) / 2)


def svm_with_a_rare_class(rng, rows):
    return svm(rng, rows, rare=5 / rows)


def separable_svm(rng, rows):
    X = rng.normal(size=(rows, 3))
    w = sg.Variable(3)
    margins = np.sign(X[:, 0]) * (X @ w)
    return sg.Problem(100 * sg.sum(sg.maximum(0, 1 - margins)) + sg.sum_squares(w))


def skewed_weights(rng, rows):
    X, y = regression(rng, rows)
    weights = rng.lognormal(sigma=3, size=rows) * (rng.random(rows) < 0.7)
    return sg.Problem(weights @ abs(X @ sg.Variable(4) - y))


def least_cvar(rng, rows):
    R, mean = returns(rng, rows)
    w, level = sg.Variable(6, lower=0), sg.Variable()
    cvar = level + sg.mean(sg.pos(-R @ w - level)) / 0.05
    return sg.Problem(cvar, [sg.sum(w) == 1, mean @ w >= 0.02])


def cvar_limit(rng, rows):
    R, mean = returns(rng, rows)
    w = sg.Variable(6)
    tails = [sg.sum_largest(-R @ w, k) / k <= limit for k, limit in ((rows / 20, 0.15), (7.5, 0.6))]
    return sg.Problem(sg.Maximize(mean @ w), [sg.sum(w) == 1, *tails])


def newsvendor(rng, rows):
    demand, order = rng.gamma(2, 50, rows), sg.Variable(lower=0)
    return sg.Problem(sg.Maximize(5 * sg.mean(sg.minimum(order, demand)) - 2 * order))


def worst_of_two_samples(rng, rows):
    x = sg.Variable(4)
    errors = [sg.mean(abs(X @ x - y)) for X, y in (regression(rng, rows), regression(rng, rows))]
    return sg.Problem(sg.square(sg.maximum(*errors)) + 0.1 * sg.norm1(x))


def fit_above_a_floor(rng, rows):
    X, y = regression(rng, rows)
    x = sg.Variable(4)
    limits = [X @ x >= -2 - rng.random(rows), sg.max(X @ x) <= 2.2]
    return sg.Problem(sg.norm1(X @ x - 3 * y), limits)


MODELS = [
    constrained_lad, lad_in_a_ball, svm, svm_with_a_rare_class, separable_svm, skewed_weights,
    least_cvar, cvar_limit, newsvendor, worst_of_two_samples, fit_above_a_floor,
]  # fmt: skip

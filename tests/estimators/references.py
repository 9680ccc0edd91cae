"""The estimators' objectives in plain NumPy, and their optima from Clarabel."""

import cvxpy as cp
import numpy as np

TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def pinball_objective(model, X, y, weights=None):
    residual = y - X @ model.coef_ - model.intercept_
    loss = np.maximum(model.quantile * residual, (model.quantile - 1) * residual)
    return np.average(loss, weights=weights) + model.alpha * np.abs(model.coef_).sum()


def hinge_objective(model, X, signs, weights=1.0, row=0):
    coef = model.coef_[row]
    intercept = model.intercept_[row] if model.fit_intercept else 0.0
    loss = np.maximum(0, 1 - signs * (X @ coef + intercept))
    return model.C * np.sum(weights * loss) + coef @ coef / 2


def pinball_optimum(X, y, quantile=0.5, alpha=0.0, restrict=lambda coef: []):
    coef, intercept = cp.Variable(X.shape[1]), cp.Variable()
    residual = y - X @ coef - intercept
    loss = cp.sum(cp.maximum(quantile * residual, (quantile - 1) * residual))
    objective = loss + len(y) * alpha * cp.norm1(coef)
    return cp.Problem(cp.Minimize(objective), restrict(coef)).solve(**TIGHT) / len(y)


def hinge_optimum(X, signs, costs=1.0, restrict=lambda coef: []):
    coef, intercept = cp.Variable(X.shape[1]), cp.Variable()
    loss = cp.pos(1 - cp.multiply(signs, X @ coef + intercept))
    objective = cp.sum(cp.multiply(costs, loss)) + cp.sum_squares(coef) / 2
    return cp.Problem(cp.Minimize(objective), restrict(coef)).solve(**TIGHT)


def regression_data(rows=120, columns=4, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns))
    return X, X @ rng.normal(size=columns) + 2 + rng.standard_t(2, rows)


def classification_data(rows=120, columns=4, seed=0):
    X, y = regression_data(rows, columns, seed)
    return X, np.where(y > np.quantile(y, 0.65), 1, -1)

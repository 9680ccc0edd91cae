"""Everyday models, each a function of the modelling library: `subgrad` or `cvxpy`."""

import numpy as np


def transport(lib, rng):
    supply, demand, cost = rng.uniform(4, 9, 6), rng.uniform(1, 4, 9), rng.uniform(1, 5, (6, 9))
    flow = lib.Variable((6, 9))
    rows = [lib.sum(flow, axis=1) <= supply, lib.sum(flow, axis=0) == demand, flow >= 0]
    return lib.Minimize(lib.sum(lib.multiply(cost, flow))), rows


def model_predictive_control(lib, rng, horizon=20):
    A, B = np.eye(4) + 0.1 * rng.normal(size=(4, 4)), rng.normal(size=(4, 2))
    state, control = lib.Variable((4, horizon + 1)), lib.Variable((2, horizon))
    cost, rows = 0, [state[:, 0] == 3 * rng.normal(size=4), lib.abs(control) <= 0.4]
    for t in range(horizon):
        cost = cost + lib.sum_squares(state[:, t + 1]) + 0.5 * lib.sum_squares(control[:, t])
        rows.append(state[:, t + 1] == A @ state[:, t] + B @ control[:, t])
    return lib.Minimize(cost), rows


def cvar_portfolio(lib, rng):
    returns = rng.uniform(0.0, 0.06, 8) + rng.uniform(0.03, 0.2, 8) * rng.normal(size=(300, 8))
    weights, threshold = lib.Variable(8), lib.Variable()
    cvar = threshold + lib.mean(lib.pos(-returns @ weights - threshold)) / 0.1
    rows = [lib.sum(weights) == 1, weights >= 0, cvar <= 0.05]
    return lib.Maximize(100 * returns.mean(axis=0) @ weights), rows


def total_variation(lib, rng, side=12):
    rows, columns = np.indices((side, side))
    clean = 1.0 * (np.hypot(rows - side / 2, columns - side / 3) < side / 4) + (rows > 0.7 * side)
    noisy, image = clean + 0.3 * rng.normal(size=clean.shape), lib.Variable((side, side))
    steps = [lib.diff(image, axis=0)[:, :-1], lib.diff(image, axis=1)[:-1]]
    slopes = lib.norm(lib.vstack([lib.vec(each, order="C") for each in steps]), 2, axis=0)
    fit = lib.sum_squares(image - noisy)
    return lib.Minimize(fit + 0.5 * lib.sum(slopes)), [lib.mean(image) == clean.mean()]


def matrix_completion(lib, rng):
    truth = rng.normal(size=(9, 2)) @ rng.normal(size=(2, 7))
    rows, columns = np.nonzero(rng.random(truth.shape) < 0.6)
    seen, X = truth[rows, columns] + 0.2 * rng.normal(size=len(rows)), lib.Variable(truth.shape)
    return lib.Minimize(lib.norm(X, "nuc")), [X[rows, columns] == seen]


def nearest_correlation(lib, rng):
    given = rng.uniform(-1, 1, (7, 7))
    X = lib.Variable((7, 7), symmetric=True)
    return lib.Minimize(lib.norm(X - (given + given.T), "fro")), [lib.diag(X) == 1, X >> 0]


def maximum_entropy(lib, rng):
    features, limits = rng.normal(size=(3, 15)), rng.normal(size=(4, 15))
    inside, p = rng.dirichlet(np.ones(15)), lib.Variable(15)
    rows = [lib.sum(p) == 1, features @ p == features @ inside, limits @ p <= limits @ inside]
    return lib.Maximize(lib.sum(lib.entr(p))), rows


def group_lasso(lib, rng):
    data = rng.normal(size=(40, 10))
    targets = data[:, :3] @ rng.normal(size=(3, 4)) + 1 + 0.3 * rng.normal(size=(40, 4))
    W, intercept = lib.Variable((10, 4)), lib.Variable((1, 4))
    loss = lib.sum_squares(data @ W + intercept - targets) / 40
    return lib.Minimize(loss), [lib.sum(lib.norm(W, 2, axis=1)) <= 2.5, intercept <= 0.9]


def facility_location(lib, rng):
    customers, demand = rng.uniform(0, 10, (3, 8, 2)), rng.uniform(1, 2, 8)
    sites = [lib.Variable((1, 2)) for _ in range(3)]
    trips = (lib.norm(site - near, 2, axis=1) for site, near in zip(sites, customers, strict=True))
    rows = [lib.norm(sites[k] - sites[k + 1]) <= 0.3 for k in range(2)]
    return lib.Minimize(sum(demand @ lengths for lengths in trips)), [*rows, sites[0][0, 0] >= 8]


def minimax_filter(lib, rng):
    taps, ripple = lib.Variable(9), lib.Variable()
    passing, stopping = np.linspace(0, 1.0, 30), np.linspace(1.5 + rng.random() / 10, np.pi, 40)
    response = [np.cos(np.outer(band, np.arange(9))) @ taps for band in (passing, stopping)]
    return lib.Minimize(ripple), [lib.abs(response[0] - 1) <= ripple, lib.abs(response[1]) <= 0.01]


APPLICATIONS = [
    transport, model_predictive_control, cvar_portfolio, total_variation, matrix_completion,
    nearest_correlation, maximum_entropy, group_lasso, facility_location, minimax_filter,
]  # fmt: skip

"""How often the 95% intervals hold the true coefficients."""

import numpy as np
import pytest
from scipy.special import ndtri

from subgrad.estimators import QuantileRegressor

QUANTILES = [0.1, 0.5, 0.9]
KINDS = {
    "equal spread": ("iid", "robust", "bootstrap"),
    "unequal spread": ("robust", "bootstrap"),
    "clusters": ("robust", "bootstrap"),
}


def sample(rng, noise, rows):
    """X, y, the clusters, and the true intercept and slopes at each quantile."""
    X = np.column_stack([rng.uniform(0, 2, rows), rng.normal(size=rows)])
    errors, cluster, growth = rng.normal(size=rows), None, noise == "unequal spread"
    if noise == "clusters":  # half the variance is shared by ten rows, and so is the first column
        cluster = np.arange(rows) // 10
        X[:, 0] = X[cluster, 0]
        errors = (errors + rng.normal(size=rows)[cluster]) / np.sqrt(2)
    y = 1 + X @ [2, -1] + (1 + growth * X[:, 0]) * errors
    return X, y, cluster, np.add([1, 2, -1], np.outer(ndtri(QUANTILES), [1, growth, 0]))


def coverage(noise, kinds, draws, rows, seed):
    """By kind, quantile and coefficient."""
    rng, hits = np.random.default_rng(seed), 0
    for draw in range(draws):
        X, y, cluster, truth = sample(rng, noise, rows)
        model = QuantileRegressor(quantile=QUANTILES, alpha=0).fit(X, y)
        tables = [model.inference(X, y, kind, cluster, seed=draw) for kind in kinds]
        hits += np.array([(table.lower <= truth) & (truth <= table.upper) for table in tables])
    return hits / draws


@pytest.mark.parametrize("noise", KINDS)
def test_the_intervals_cover_on_the_whole(noise):
    assert 0.92 <= coverage(noise, ["robust"], 80, 1000, seed=0).mean() <= 0.98


@pytest.mark.trial
@pytest.mark.parametrize("noise", KINDS)
def test_each_interval_covers_at_each_quantile(noise):
    shares = coverage(noise, KINDS[noise], 1000, 2000, seed=1)
    print(noise, dict(zip(KINDS[noise], shares.tolist(), strict=True)))
    assert 0.92 <= shares.min() <= shares.max() <= 0.98

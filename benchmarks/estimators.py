"""The estimators against scikit-learn and ReHLine."""

import tracemalloc
import warnings

import numpy as np
from rehline import plq_Ridge_Classifier
from scipy import sparse
from sklearn import linear_model, svm
from sklearn.exceptions import ConvergenceWarning

from benchmarks.harness import Goal, Report, Timing, timed
from subgrad.estimators import LinearSVC, QuantileRegressor

METHOD = """\
Each time is a whole call of `fit`. Objectives are recomputed in NumPy from the coefficients, and
an error is the relative excess over the lowest objective that any solver reached.

- **Quantile regression**: the median, no penalty, X uniform in [−1, 1], Student t(2) noise.
  Solved means an error of at most 1e-6.
- **Dense SVM**: Gaussian X, noisy labels, C = 1, hinge loss. The peers run at their default
  tolerances, and solved means 1e-4. Both penalise the intercept, which adds little to their error
  here, since the best intercept is near 0.
- **Sparse SVM**: 50 Gaussian nonzeros a row, rows of about unit length, C = 1. Solved means 1e-4.
  subgrad is asked for that gap and proves it. scikit-learn cannot stop on the objective, so it is
  timed at the loosest of a ladder of tolerances that turns out to reach it."""

_TOLERANCE_LADDER = (1, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 5e-3, 2e-3, 1e-3, 1e-4)


def run(quick: bool) -> Report:
    report = Report("Estimators", METHOD)
    shrink = 20 if quick else 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        _quantile(report, 10_000 // shrink, 20)
        _dense_svm(report, 20_000 // shrink, 50)
        _sparse_svm(report, 100_000 // shrink, 10_000 // shrink)
    return report


def _measure(model, X, y, objective):
    """The seconds of a fit after a small one to warm up, and its objective."""
    model.fit(X[:200], y[:200])
    seconds = timed(lambda: model.fit(X, y)).seconds
    return seconds, objective(model, X, y)


def _half_absolute_error(model, X, y):
    return np.abs(y - X @ model.coef_ - model.intercept_).mean() / 2


def _hinge(model, X, y):
    coef = np.ravel(model.coef_)
    return np.maximum(0, 1 - y * (X @ coef + model.intercept_)).sum() + coef @ coef / 2


def _record(report, problem, runs, accuracy, best=np.inf):
    """Add the timings of `runs`, which maps solvers to seconds and objectives."""
    best = min(best, *(objective for _, objective in runs.values()))
    timings = []
    for solver, (seconds, objective) in runs.items():
        error = float(objective / best - 1)
        timings.append(Timing(problem, solver, seconds, error, error <= accuracy))
    report.timings += timings
    return timings


def _quantile(report, rows, columns):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (rows, columns))
    y = X @ rng.normal(size=columns) + rng.standard_t(2, rows)
    models = {
        "subgrad": QuantileRegressor(alpha=0),
        "scikit-learn": linear_model.QuantileRegressor(alpha=0),
    }
    runs = {name: _measure(model, X, y, _half_absolute_error) for name, model in models.items()}
    problem = f"quantile regression, {rows:,} × {columns}"
    ours, peer = _record(report, problem, runs, 1e-6)
    ratio = peer.seconds / ours.seconds
    aim = f"{problem}: at least 100 times faster than scikit-learn"
    report.goals.append(Goal(aim, f"{ratio:.0f} times faster", ours.solved and ratio >= 100))


def _labels(scores, rng):
    return np.sign(scores / scores.std() + 0.4 * rng.normal(size=len(scores)))


def _liblinear(**options):
    return svm.LinearSVC(loss="hinge", random_state=0, **options)


def _dense_svm(report, rows, columns):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns))
    y = _labels(X @ rng.normal(size=columns), rng)
    models = {
        "subgrad": LinearSVC(),
        "scikit-learn": _liblinear(),
        "ReHLine": plq_Ridge_Classifier(loss={"name": "svm"}, C=1.0),
    }
    runs = {name: _measure(model, X, y, _hinge) for name, model in models.items()}
    problem = f"SVM, {rows:,} × {columns}"
    ours, *peers = _record(report, problem, runs, 1e-4)
    for peer in peers:
        aim = f"{problem}: faster than {peer.solver}, with an objective at least as good"
        measured = (
            f"{peer.seconds / ours.seconds:.1f} times its speed; "
            f"error {ours.error:.0e} against {peer.error:.0e}"
        )
        is_met = ours.seconds < peer.seconds and ours.error <= peer.error
        report.goals.append(Goal(aim, measured, is_met))


def _sparse_data(rows, columns, per_row=50):
    rng = np.random.default_rng(0)
    indices = [rng.choice(columns, per_row, replace=False) for _ in range(rows)]
    parts = (
        rng.normal(size=rows * per_row) / per_row**0.5,
        np.sort(indices, axis=1).ravel().astype(np.int32),
        np.arange(0, rows * per_row + 1, per_row, dtype=np.int32),
    )
    X = sparse.csr_array(parts, shape=(rows, columns))
    return X, _labels(X @ rng.normal(size=columns), rng)


def _sparse_svm(report, rows, columns):
    X, y = _sparse_data(rows, columns)
    runs = {"subgrad": _measure(LinearSVC(tol=1e-4), X, y, _hinge)}
    tracemalloc.start()
    best = _hinge(LinearSVC(tol=1e-6).fit(X, y), X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    for tol in _TOLERANCE_LADDER:
        runs["scikit-learn"] = _measure(_liblinear(tol=tol, max_iter=10_000), X, y, _hinge)
        if runs["scikit-learn"][1] <= best * (1 + 1e-4):
            break
    problem = f"sparse SVM, {rows:,} × {columns:,}"
    ours, peer = _record(report, problem, runs, 1e-4, best)
    ratio = ours.seconds / peer.seconds
    smallest_dense = 8 * columns**2
    report.goals += [
        Goal(
            f"{problem}: solved to 1e-4 within three times scikit-learn's time",
            f"{ratio:.1f} times its time",
            ours.solved and ratio <= 3,
        ),
        Goal(
            f"{problem}: nothing made dense",
            f"{peak / 1e6:.0f} MB allocated at the peak; a dense Gram matrix would take "
            f"{smallest_dense / 1e6:.0f} MB",
            peak < smallest_dense,
        ),
    ]

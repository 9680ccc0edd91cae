"""`LinearSVC` against liblinear and ReHLine."""

import warnings

import numpy as np
from rehline import plq_Ridge_Classifier
from scipy import sparse
from sklearn import svm
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_extraction.text import TfidfTransformer

from benchmarks.harness import Report, Timing, timed
from subgrad.estimators import LinearSVC

METHOD = """\
Each time is a whole call of `fit` with C = 1 and an intercept, on noisy labels. The loss is the
hinge and the penalty ½‖w‖² unless said otherwise. liblinear is scikit-learn's `LinearSVC`.

- **Text**: documents of about 150 words drawn by Zipf's law, as TF-IDF rows or as raw counts.
- **Sparse**: 50 Gaussian nonzeros a row, rows of about unit length.
- **Dense**: Gaussian X. ReHLine takes only these.

Solved means an objective within 1e-4 of the optimum, recomputed in NumPy. The peers penalise the
intercept, so each solver is measured on its own objective. subgrad is asked for that gap and proves
it; its default, 1e-8, is timed too. The peers cannot stop on the objective, so each is timed at the
loosest of the tolerances 1, 0.3, 0.1, ... 1e-6 that turns out to reach it. That search ends after a
run of 3 s, and a run has at most 100,000 iterations."""

_LADDER = [factor * 10.0**-power for power in range(7) for factor in (1, 0.3)][:-1]
_ACCURACY, _LONGEST_RUN, _MOST_ITERATIONS = 1e-4, 3.0, 100_000
_TEXT_SIZES = [(1000, 13_000), (5000, 40_000), (20_000, 100_000)]


def run(quick: bool) -> Report:
    report = Report("Support vector machines", METHOD, packages=["scikit-learn", "rehline"])
    problems = [("text", size, "l2", "hinge") for size in _TEXT_SIZES]
    problems += [("word counts", size, "l2", "hinge") for size in _TEXT_SIZES[:2]]
    for penalty in ("l2", "l1"):
        problems += [("text", size, penalty, "squared_hinge") for size in _TEXT_SIZES[::2]]
    problems += [("sparse", (100_000, 10_000), "l2", "hinge")]
    problems += [("dense", (rows, 50), "l2", "hinge") for rows in (2000, 20_000, 200_000)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "ReHLine")
        for kind, (rows, columns), penalty, loss in problems:
            rows = max(rows // 100, 200) if quick else rows
            label = f"{kind}, {rows:,} × {columns:,}" + ", squared hinge" * (loss != "hinge")
            label += ", 1-norm" * (penalty == "l1")
            report.timings += _compare(label, *_DATA[kind](rows, columns), penalty, loss)
    return report


def _compare(label, X, y, penalty, loss):
    def objective(model, is_penalised):
        coef, intercept = np.ravel(model.coef_), np.ravel(model.intercept_)
        hinge = np.maximum(0, 1 - y * (X @ coef + intercept))
        entries = np.append(coef, intercept) if is_penalised else coef
        size = np.abs(entries).sum() if penalty == "l1" else entries @ entries / 2
        return float((hinge if loss == "hinge" else hinge**2).sum() + size)

    def timing(name, model, optimum, is_penalised):
        seconds = timed(lambda: model.fit(X, y)).seconds
        error = max(objective(model, is_penalised) / optimum - 1, 0.0)
        return Timing(label, name, seconds, error, error <= _ACCURACY)

    ones = np.ones((len(y), 1))
    extended = sparse.hstack([X, ones], "csr") if sparse.issparse(X) else np.hstack([X, ones])
    own = LinearSVC(penalty, loss, tol=1e-9).fit(X, y).result_.fun
    theirs = LinearSVC(penalty, loss, fit_intercept=False, tol=1e-7).fit(extended, y).result_.fun
    timings = [
        timing("subgrad", LinearSVC(penalty, loss, tol=_ACCURACY), own, False),
        timing("subgrad, tol 1e-8", LinearSVC(penalty, loss), own, False),
    ]
    peers = {"liblinear": svm.LinearSVC(penalty, loss, random_state=0)}
    if not sparse.issparse(X):
        peers["ReHLine"] = plq_Ridge_Classifier(loss={"name": "svm"}, C=1.0)
    for name, model in peers.items():
        for tol in _LADDER:
            model.set_params(tol=tol, max_iter=_MOST_ITERATIONS)
            seconds = timed(lambda model=model: model.fit(X, y), repeats=1).seconds
            error = max(objective(model, True) / theirs - 1, 0.0)
            if error <= _ACCURACY or seconds > _LONGEST_RUN:
                break
        last = Timing(label, name, seconds, error, error <= _ACCURACY)
        timings.append(last if seconds > 1 else timing(name, model, theirs, True))
    return timings


def _labels(scores, rng):
    return np.sign((scores - scores.mean()) / scores.std() + 0.4 * rng.normal(size=len(scores)))


def _documents(rows, columns):
    rng = np.random.default_rng(0)
    frequencies = 1 / (np.arange(columns) + 3.0)
    lengths = 5 + rng.lognormal(4.7, 0.7, rows).astype(int)
    words = rng.choice(columns, lengths.sum(), p=frequencies / frequencies.sum())
    places = np.repeat(np.arange(rows), lengths), words
    counts = sparse.csr_matrix((np.ones(len(words)), places), shape=(rows, columns))
    weighted = TfidfTransformer().fit_transform(counts)
    effects = rng.normal(size=columns) * (rng.random(columns) < 0.3)
    return counts, weighted, _labels(weighted @ effects, rng)


def _sparse(rows, columns, per_row=50):
    rng = np.random.default_rng(0)
    indices = [rng.choice(columns, per_row, replace=False) for _ in range(rows)]
    parts = (
        rng.normal(size=rows * per_row) / per_row**0.5,
        np.sort(indices, axis=1).ravel().astype(np.int32),
        np.arange(0, rows * per_row + 1, per_row, dtype=np.int32),
    )
    X = sparse.csr_array(parts, shape=(rows, columns))
    return X, _labels(X @ rng.normal(size=columns), rng)


def _dense(rows, columns):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns))
    return X, _labels(X @ rng.normal(size=columns), rng)


_DATA = {
    "text": lambda *size: _documents(*size)[1:],
    "word counts": lambda *size: _documents(*size)[::2],
    "sparse": _sparse,
    "dense": _dense,
}

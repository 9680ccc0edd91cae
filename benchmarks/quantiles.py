"""Quantile regression against R's quantreg and scikit-learn."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from sklearn import linear_model

from benchmarks.harness import Report, Timing, timed
from subgrad.estimators import QuantileRegressor

METHOD = """\
An unpenalised fit with an intercept: X uniform in [−1, 1], Student t(2) noise, and the median
unless said otherwise. With *unequal spread* the noise grows with the first column, so the slopes
differ between quantiles. Each time is a whole call of `QuantileRegressor.fit` at its default
`tol=1e-8`, or of quantreg's `rq.fit` at its default `eps=1e-6`, timed inside R. `fn` and `pfn` fit
the quantiles one by one, and `pfnb` together. Objectives are recomputed in NumPy, and an error is
the relative excess over the lowest that any solver reached; solved means 1e-8. scikit-learn, with
HiGHS, runs on the smallest problems only."""
NO_R = "**R with quantreg is not installed here, so its columns are left out.**"

MEDIAN, GRID = [0.5], (np.arange(1, 20) / 20).tolist()
# Rows, columns, quantiles, and whether the spread is unequal.
PROBLEMS = [
    (1000, 10, MEDIAN, False),
    (10_000, 20, MEDIAN, False),
    (100_000, 50, MEDIAN, False),
    (1_000_000, 10, MEDIAN, False),
    (1_000_000, 50, MEDIAN, False),
    (100_000, 10, GRID, False),
    (100_000, 10, GRID, True),
    (100_000, 10, [0.99], True),
]
_SCRIPT = Path(__file__).with_suffix(".R")
_MOST_SCIKIT_LEARN_ROWS, _ACCURACY = 10_000, 1e-8
_LEAST_LIMIT, _ENTRIES_PER_SECOND = 10, 1e6


def run(quick: bool) -> Report:
    setting = r_setting()
    method = f"{METHOD}\n\n{NO_R}" if setting is None else METHOD
    report = Report("Quantile regression", method, packages=["scikit-learn"])
    report.packages += [setting] if setting else []
    QuantileRegressor(alpha=0).fit(*sample(20_000, 3, False))
    for rows, columns, quantiles, is_unequal in PROBLEMS[:6] if quick else PROBLEMS:
        rows = max(rows // 50, 1000) if quick else rows
        X, y = sample(rows, columns, is_unequal)
        runs = {"subgrad": _estimator(QuantileRegressor(quantile=quantiles, alpha=0), X, y)}
        if setting:
            runs |= _quantreg(X, y, quantiles)
        if rows <= _MOST_SCIKIT_LEARN_ROWS and quantiles == MEDIAN and not (quick and rows > 1000):
            runs["scikit-learn"] = _estimator(linear_model.QuantileRegressor(alpha=0), X, y)
        fits = {name: fit for name, (_, fit) in runs.items() if fit is not None}
        values = {name: _objective(X, y, quantiles, fit) for name, fit in fits.items()}
        label = f"{rows:,} × {columns}" + _described(quantiles) + ", unequal spread" * is_unequal
        for name, (seconds, _) in runs.items():
            error = values[name] / min(values.values()) - 1 if name in values else None
            is_solved = error is not None and error <= _ACCURACY
            report.timings.append(Timing(label, name, seconds, error, is_solved))
    return report


def _described(quantiles):
    if len(quantiles) > 1:
        return f", {len(quantiles)} quantiles"
    return "" if quantiles == MEDIAN else f", quantile {quantiles[0]}"


def sample(rows, columns, is_unequal):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (rows, columns))
    spread = 1.5 + X[:, 0] if is_unequal else 1.0
    return X, X @ rng.normal(size=columns) + spread * rng.standard_t(2, rows)


def _objective(X, y, quantiles, fit):
    """`fit` has a row for each quantile: the coefficients, then the intercept."""
    total = 0.0
    for quantile, row in zip(quantiles, fit, strict=True):
        residuals = y - X @ row[:-1] - row[-1]
        total += np.maximum(quantile * residuals, (quantile - 1) * residuals).mean()
    return float(total)


def _estimator(model, X, y):
    seconds = timed(lambda: model.fit(X, y)).seconds
    return seconds, np.column_stack([np.atleast_2d(model.coef_), np.atleast_1d(model.intercept_)])


def r_setting():
    """quantreg's version and R's BLAS, or None if either R or quantreg is missing."""
    if shutil.which("Rscript") is None:
        return None
    program = 'cat(format(packageVersion("quantreg")), basename(dirname(sessionInfo()$BLAS)))'
    answer = subprocess.run(["Rscript", "-e", program], capture_output=True, text=True, check=False)
    return None if answer.returncode else "quantreg {} on {}".format(*answer.stdout.split())


def _quantreg(X, y, quantiles):
    # pfnb can loop for ever.
    limit = round(_LEAST_LIMIT + X.size * len(quantiles) / _ENTRIES_PER_SECOND)
    return {f"quantreg {m}": in_r(X, y, quantiles, m, limit) for m in ("fn", "pfn", "pfnb")}


def in_r(X, y, quantiles, method, limit):
    """The seconds, and a row for each quantile with the intercept last; None past the limit."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")
        np.concatenate([X.T, y[None]]).copy(order="C").tofile(path)
        command = list(map(str, ["Rscript", _SCRIPT, path, *X.shape, method, *quantiles]))
        try:
            done = subprocess.run(command, capture_output=True, check=True, timeout=limit)
        except subprocess.TimeoutExpired:
            return limit, None
    seconds, *fit = map(float, done.stdout.split())
    return seconds, np.reshape(fit, (len(quantiles), -1))

"""Fits to Dask arrays and data frames, against the same fits in memory."""

from collections import Counter

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone

import subgrad as sg
from subgrad.estimators import LinearSVC, QuantileRegressor
from subgrad.methods.screening import engine, lazy
from subgrad.model.chunked import arrays
from tests.methods.screening import tall_models

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
ROWS, PARTS, MOST_PASSES = 60_000, 4, 8


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def reads(monkeypatch):
    """How often each partition was read, with no memory to keep any."""
    monkeypatch.setattr(arrays, "available_bytes", lambda: 0)
    READS.clear()
    return READS


READS = Counter()


def counted(frame):
    """A Dask data frame that counts each reading of a partition."""

    def read(part):
        READS[part] += 1
        return frame.iloc[part * len(frame) // PARTS : (part + 1) * len(frame) // PARTS]

    parts = [dask.delayed(read)(part) for part in range(PARTS)]
    return dd.from_delayed(parts, meta=frame.iloc[:0])


def table(data=tall_models.regression, rows=ROWS):
    rng = np.random.default_rng(5)
    X, y = data(rng, rows)
    features = [f"x{k}" for k in range(X.shape[1])]
    frame = pd.DataFrame(X, columns=features)
    label = np.where(y > np.quantile(y, 0.7), "high", "low")
    return frame.assign(y=y, label=label, weight=rng.integers(0, 4, rows)), features


def assert_alike(spread, held):
    np.testing.assert_allclose(spread.coef_, held.coef_, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(spread.intercept_, held.intercept_, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (QuantileRegressor(quantile=0.3, alpha=0), "y"),
        (QuantileRegressor(alpha=0.05, bounds=(-1, 1)), "y"),
        (QuantileRegressor(quantile=[0.21, 0.5, 0.93], alpha=0, non_crossing=True), "y"),
        (LinearSVC(class_weight="balanced"), "label"),
    ],
)
def test_a_frame_is_fitted_in_a_few_passes(reads, model, target):
    frame, features = table()
    held = clone(model).fit(frame[features], frame[target], frame["weight"])
    rows = counted(frame)
    spread = clone(model).fit(rows[features], rows[target], rows["weight"])
    assert len(reads) == PARTS and max(reads.values()) <= MOST_PASSES
    assert_alike(spread, held)
    np.testing.assert_array_equal(spread.coef_ == 0, held.coef_ == 0)
    assert spread.feature_names_in_.tolist() == features
    score = held.score(frame[features], frame[target])
    assert spread.score(rows[features], rows[target]) == pytest.approx(score, abs=1e-4)


@pytest.mark.parametrize(
    "name", ["sorted_rows", "rare_dummies", "discrete", "mostly_zero", "cauchy", "outliers"]
)
def test_awkward_data_takes_a_few_passes_too(reads, name):
    frame, features = table(getattr(tall_models, name))
    held = QuantileRegressor(alpha=0).fit(frame[features], frame["y"])
    rows = counted(frame)
    spread = QuantileRegressor(alpha=0).fit(rows[features], rows["y"])
    assert max(reads.values()) <= MOST_PASSES
    assert spread.result_.fun == pytest.approx(held.result_.fun, rel=1e-10)


def own_models(X, y):
    x, level = sg.Variable(4), sg.Variable()
    cvar = level + sg.mean(sg.pos(X @ x - level)) / 0.1
    residual = y - X @ (2 * x[::-1] + 1) - level
    return [
        sg.Problem(cvar, [sg.sum(x) == 1]),
        sg.Problem(sg.mean(sg.maximum(residual, -3 * residual + 0.1)), [X @ x <= 1]),
        sg.Problem(sg.Maximize(x[0]), [sg.mean(abs(X @ x - y) + 0.1 * (X @ x)) <= 4]),
    ]


@pytest.mark.parametrize("which", range(3))
def test_users_own_models_are_screened(which, monkeypatch):
    X, y = tall_models.regression(np.random.default_rng(0), 20_000)
    run, passes = lazy.run, []
    monkeypatch.setattr(lazy, "run", lambda jobs: passes.append(1) or run(jobs))
    spread = own_models(da.from_array(X, (7000, 4)), da.from_array(y, 9000))[which].solve(tol=1e-8)
    held = own_models(X, y)[which].solve(tol=1e-8)
    assert (spread.status, spread.method) == ("optimal", "screening")
    assert spread.nfev == len(passes) <= 6
    assert spread.fun == pytest.approx(held.fun, rel=2e-8)


def test_an_unbounded_model_ends_honestly(monkeypatch):
    X, y = tall_models.regression(np.random.default_rng(0), 20_000, 2)
    x = sg.Variable(2)
    problem = sg.Problem(sg.mean(abs(da.from_array(X, (7000, 2)) @ x - y)) - 5 * x[0])
    assert problem.solve().status == "unbounded"
    monkeypatch.setattr(engine, "_SMALL_BYTES", 0)
    monkeypatch.setattr(engine, "available_bytes", lambda: 0)
    result = problem.solve()
    assert result.status == "stalled" and "no longer fit in memory" in result.message


@pytest.mark.parametrize("model", [QuantileRegressor(alpha=0), LinearSVC()])
def test_sparse_chunks_are_fitted_and_predicted(model):
    X, y = tall_models.regression(np.random.default_rng(0), 20_000)
    X[np.abs(X) < 0.7] = 0
    y = y > 0 if isinstance(model, LinearSVC) else y
    chunks = da.from_array(X, (6000, 4)).map_blocks(sparse.csr_matrix)
    spread, held = clone(model).fit(chunks, y), clone(model).fit(X, y)
    assert_alike(spread, held)
    np.testing.assert_allclose(spread.predict(chunks).compute(), spread.predict(X))


@pytest.mark.parametrize("model", [QuantileRegressor(alpha=0), LinearSVC()])
def test_predicting_a_nan_is_an_error_as_in_memory(model):
    X, y = tall_models.regression(np.random.default_rng(0), 100)
    model.fit(X, y > 0)
    X[77, 1] = np.nan
    with pytest.raises(ValueError, match="contains NaN"):
        model.predict(da.from_array(X, (30, 4))).compute()


def test_partitions_may_be_empty_filtered_nullable_or_unlike(tmp_path):
    frame, features = table(rows=900)
    frame = frame.assign(x0=(5 * frame["x0"]).round().astype("Int64")).sort_values("x1")
    dd.from_pandas(frame.reset_index(drop=True), npartitions=6).to_parquet(tmp_path)
    rows, frame = dd.read_parquet(tmp_path), frame[frame["x1"] > 0]
    rows = rows[rows["x1"] > 0]
    held = LinearSVC().fit(frame[features], frame["label"])
    for y in (rows["label"], rows["label"].repartition(npartitions=2), frame["label"]):
        spread = LinearSVC().fit(rows[features], y)
        assert spread.result_.fun == pytest.approx(held.result_.fun, rel=2e-8)
    assert (spread.predict(rows[features]).compute() == spread.predict(frame[features])).all()


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("column 'label' of X must hold real", lambda d: (d[["x0", "label"]], d["label"])),
        ("of X contains NaN", lambda d: (d[["x0"]].where(d["x0"] < 2), d["label"])),
        ("of y contains NaN", lambda d: (d[["x0"]], d["label"].where(d["x0"] < 2))),
        ("continuous", lambda d: (d[["x0"]], d["y"])),
        ("but X has 400 rows", lambda d: (d[["x0"]], d["label"][d["x0"] < 2])),
        ("not negative", lambda d: (d[["x0"]], d["label"], d["weight"] - 1)),
        ("no rows", lambda d: (d[["x0"]][d["x0"] > 99], d["label"])),
        ("must be a matrix", lambda d: (d["x0"], d["label"])),
    ],
)
def test_bad_lazy_data_is_named(message, arguments):
    with pytest.raises(ValueError, match=message):
        LinearSVC().fit(*arguments(dd.from_pandas(table(rows=400)[0], npartitions=3)))

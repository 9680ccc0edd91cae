import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from scipy.optimize import LinearConstraint, linprog

from subgrad.estimators import QuantileRegressor
from subgrad.fitting import bootstrap, design, inference

pytestmark = pytest.mark.filterwarnings("error")
KINDS = ("iid", "robust", "bootstrap")
# summary(rq(foodexp ~ income, tau), se=...) in quantreg 5.94: the intercept's, and the slope's.
QUANTREG = {
    "iid": [
        [17.86383, 0.01608306], [15.86191, 0.0142807], [13.23908, 0.01191933],
        [10.67106, 0.009607309], [20.5674, 0.01851712],
    ],
    "robust": [
        [29.29654, 0.03989688], [24.16392, 0.02954882], [30.21532, 0.03731704],
        [29.11876, 0.03621607], [22.5692, 0.02796023],
    ],
}  # fmt: skip


def rows(height=400, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(height, 3))
    return X, 1 + X @ [1, -1, 0.5] + rng.standard_t(4, height)


def table_of(X, y, se="robust", cluster=None, weights=None, **parameters):
    model = QuantileRegressor(**{"alpha": 0, **parameters}).fit(X, y, weights)
    return model.inference(X, y, se, cluster, sample_weight=weights, replicates=40)


@pytest.mark.external
@pytest.mark.parametrize("se", QUANTREG)
def test_the_errors_on_engels_data_are_quantregs(shared_data, se):
    engel = pd.read_csv(shared_data / "ml" / "engel.csv")
    table = table_of(engel[["income"]], engel.foodexp, se, quantile=[0.1, 0.25, 0.5, 0.75, 0.9])
    np.testing.assert_allclose(table.se, QUANTREG[se], rtol=1e-5)


@pytest.mark.parametrize("se", QUANTREG)
def test_the_errors_under_unequal_heavy_noise_are_quantregs(se):
    i = np.arange(1, 302)
    X = np.column_stack([np.sin(i), i * 37 % 101 / 101])
    y = 1 + X @ [1, -2] + (1 + X[:, 1]) * np.tan(np.pi * (i * i * 0.6180339887 % 1 - 0.5) * 0.9)
    recorded = {  # as for Engel's data, at the quantiles 0.1, 0.5 and 0.9
        "iid": [0.5490661, 0.3895445, 0.9570707, 0.2029296, 0.1439719, 0.3537242, 0.6718075,
                0.4766255, 1.1710198],
        "robust": [0.3288167, 0.3496616, 0.8394310, 0.3301291, 0.2657297, 0.6535389, 0.5700058,
                   0.3937882, 0.9888251],
    }  # fmt: skip
    table = table_of(X, y, se, quantile=[0.1, 0.5, 0.9])
    np.testing.assert_allclose(table.se.ravel(), recorded[se], rtol=1e-5)


def test_the_plot_leaves_out_what_is_fixed_and_cuts_one_huge_interval():
    table = table_of(*rows(), quantile=[0.25, 0.5, 0.75], bounds={0: (1, 1)})
    table.upper[1, 0] = 1e9
    panels = table.plot().axes
    assert [axes.get_title() for axes in panels] == ["(intercept)", "x1", "x2"]
    assert table.upper[2, 0] < panels[0].get_ylim()[1] < 10


def test_the_weighted_clustered_sandwich_is_the_textbook_one():
    (X, y), rng, q = rows(), np.random.default_rng(1), 0.3
    w, cluster = rng.integers(1, 5, 400).astype(float), rng.integers(40, size=400)
    table = table_of(X, y, "robust", cluster, w, quantile=q)
    A = np.column_stack([np.ones(400), X])
    r, z = y - A @ table.coef, stats.norm.ppf(q)
    h = (1.96**2 * 1.5 * stats.norm.pdf(z) ** 2 / (2 * z**2 + 1) * (w @ w) / w.sum() ** 2) ** (
        1 / 3
    )
    h = np.ptp(stats.norm.ppf([q - h, q + h])) * stats.iqr(np.repeat(r, w.astype(int))) / 1.34
    bread = np.linalg.inv(A.T * (w * stats.norm.pdf(r, scale=h)) @ A)
    slopes = w * (q - (r < 0)) * (abs(r) > 1e-7)
    scores = np.array([slopes[cluster == g] @ A[cluster == g] for g in range(40)])
    se = np.sqrt(np.diag(bread @ scores.T @ scores @ bread) * 40 / 39)
    np.testing.assert_allclose(table.se, se, rtol=5e-3)
    np.testing.assert_allclose(table.upper - table.coef, stats.t.ppf(0.975, 39) * table.se)
    np.testing.assert_allclose(table.p, 2 * stats.t.sf(abs(table.coef / table.se), 39))


@pytest.mark.parametrize("se", KINDS)
def test_the_errors_follow_the_units_and_ignore_the_form_of_the_rows(se, monkeypatch):
    X, y = rows(401)
    plain = table_of(X, y, se).se
    moved = table_of(X * [1e3, 1e-3, 1] + [0, 0, 1e5], 1e4 * y, se).se
    np.testing.assert_allclose(moved[1:], plain[1:] * [10, 1e7, 1e4], rtol=1e-4)
    np.testing.assert_allclose(table_of(sparse.csc_array(X), y, se).se, plain, rtol=1e-5)
    monkeypatch.setattr(design, "_SLAB_ENTRIES", 100)
    weights = np.append(np.zeros(50), np.full(401, 1000.0))
    padded = table_of(np.vstack([X[:50] + 9, X]), np.append(y[:50], y), se, weights=weights)
    np.testing.assert_allclose(padded.se, plain, rtol=1e-5)
    assert "sampling weights" in padded.notes[0]


@pytest.mark.parametrize("se", ["robust", "bootstrap"])
def test_copies_in_one_cluster_add_no_information(se):
    X, y = rows(1001)
    labels = np.tile([f"firm {k:04}" for k in range(1001)], 4)
    X, y = np.tile(X, (4, 1)), np.tile(y, 4)
    model = QuantileRegressor(alpha=0).fit(X, y)
    clustered, apart = (model.inference(X, y, se, cluster).se for cluster in (labels, None))
    assert (clustered / apart).mean() == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("seed", range(12))
def test_a_refit_of_the_band_is_highss_optimum(seed):
    rng = np.random.default_rng(seed)
    height, width, q = rng.integers(20, 600), rng.integers(1, 7), rng.choice([0.02, 0.3, 0.5, 0.9])
    A, r = rng.standard_t(3, (height, width)), rng.normal(size=height) + seed % 3
    if seed % 2:  # ties, and equal rows
        A, r = np.sign(A.round()), r.round()
    band = bootstrap.Band(np.linalg.qr(A)[0], r, q)
    A, r, w = np.linalg.qr(A)[0][band.order], r[band.order], rng.exponential(size=height)
    left = r - A @ band.refit(w)
    best = linprog(-r, A_eq=A.T, b_eq=np.zeros(width), bounds=np.outer(w, [q - 1, q]))
    assert w @ (left * (q - (left < 0))) == pytest.approx(-best.fun, rel=1e-7)


@pytest.mark.parametrize("limit", ["_MOST_COLUMNS", "_STEPS_PER_COLUMN"])
def test_ordinary_refits_give_the_same_bootstrap(monkeypatch, limit):
    X, y = rows(200)
    options = {"bounds": {0: (1, 1), 1: (-9, 9)}, "fit_intercept": limit == "_MOST_COLUMNS"}
    quick = table_of(X, y, "bootstrap", **options)
    monkeypatch.setattr(bootstrap, limit, 0)
    np.testing.assert_allclose(table_of(X, y, "bootstrap", **options).se, quick.se, rtol=1e-5)


def test_a_tall_bootstrap_needs_no_ordinary_refit_and_repeats(monkeypatch):
    X, y = rows(10_000)
    model = QuantileRegressor(alpha=0).fit(X, y)
    monkeypatch.setattr(bootstrap, "fit_quantiles", None)
    first, again, other = (model.inference(X, y, "bootstrap", seed=s).se for s in (0, 0, 1))
    assert first.tolist() == again.tolist() != other.tolist()
    np.testing.assert_allclose(first, np.sqrt(0.25 / 10_000) / stats.t.pdf(0, 4), rtol=0.2)


@pytest.mark.parametrize("se", ["iid", "robust"])
def test_dask_gives_the_same_errors_in_a_few_passes(se, monkeypatch):
    X, y = rows(3000)
    frame = pd.DataFrame(X, columns=list("abc")).assign(y=y, w=1 + abs(X[:, 0]))
    frame["firm"] = [f"f{k % 70}" for k in range(3000)]
    passes = []

    def scheduler(*arguments, **options):
        passes.append(1)
        return dask.get(*arguments, **options)

    model = QuantileRegressor(alpha=0, quantile=[0.2, 0.5]).fit(frame[list("abc")], y, frame.w)

    def errors(data):
        cluster = data.firm if se == "robust" else None
        return model.inference(data[list("abc")], data.y, se, cluster, sample_weight=data.w).se

    with dask.config.set(scheduler=scheduler):
        np.testing.assert_allclose(errors(dd.from_pandas(frame, 4)), errors(frame), rtol=1e-6)
    assert len(passes) <= 6
    monkeypatch.setattr(inference, "_GATHERED_ROWS", 1500)
    np.testing.assert_allclose(errors(dd.from_pandas(frame, 4)), errors(frame), rtol=0.2)


def test_a_penalty_or_an_unfinished_fit_gives_only_coefficients():
    X, y = rows()
    with pytest.warns(UserWarning, match="a penalty biases"):
        table = table_of(X, y, alpha=0.01)
    assert np.isfinite(table.coef).all()
    assert np.isnan([table.se, table.lower, table.upper, table.p]).all()
    assert "alpha 0" in str(table)
    with pytest.warns(UserWarning, match="ended as iteration_limit"):
        assert np.isnan(table_of(X, y, max_iter=1, method="sg").se).all()


@pytest.mark.parametrize("se", KINDS)
def test_equalities_are_the_smaller_model_and_idle_bounds_are_nothing(se):
    X, y = rows(401)
    tied = LinearConstraint([[1, 1, 0]], 0, 0)
    table = table_of(X, y, se, bounds=[(-9, 9), (None, 9), (0.5, 0.5)], constraints=tied)
    small = table_of(X[:, :1] - X[:, 1:2], y - 0.5 * X[:, 2], se)
    np.testing.assert_allclose(table.se, [*small.se, small.se[1], np.nan], rtol=1e-4)
    assert table.notes == ["held fixed, and so without an error: 'x2'"]


@pytest.mark.parametrize(
    ("limits", "held"),
    [({"bounds": (0, None)}, [2]), ({"constraints": LinearConstraint([[1, 0, 1]], ub=1)}, [1, 3])],
)
def test_what_an_active_inequality_holds_gets_no_error(limits, held):
    with pytest.warns(UserWarning, match="an active bound or constraint holds 'x"):
        table = table_of(*rows(), **limits)
    assert np.flatnonzero(np.isnan(table.se)).tolist() == held


def test_quantiles_that_are_held_apart_get_no_errors():
    with pytest.warns(UserWarning, match=r"0\.5 and 0\.505, which non_crossing holds"):
        table = table_of(*rows(), quantile=[0.1, 0.5, 0.505], non_crossing=True)
    assert np.isnan(table.se).all(axis=1).tolist() == [False, True, True]


@pytest.mark.parametrize("se", KINDS)
def test_a_fit_without_noise_gets_no_errors(se):
    X, _ = rows()
    with pytest.warns(UserWarning, match="too many residuals are equal"):
        assert np.isnan(table_of(X, X.sum(axis=1), se).se).all()
    with pytest.warns(UserWarning, match="4 rows determine 4"):
        table_of(*rows(4), se)


def test_what_makes_the_errors_doubtful_is_noted():
    X, y = rows()
    assert table_of(X, y).notes == []
    assert "only 5 clusters" in table_of(X, y, cluster=np.arange(400) % 5).notes[0]
    assert "beyond quantile 0.99" in table_of(X, y, quantile=[0.5, 0.99]).notes[0]
    assert "exactly on a fit" in table_of(X > 0, y.round()).notes[0]
    assert "'x3' rest on a handful" in table_of(np.c_[X, np.arange(400) == 7], y).notes[0]


@pytest.mark.parametrize(
    ("column", "named"),
    [
        (lambda f: 100 * f.a - f.c, "'a', 'c', 'd'"),
        (lambda f: 1e-9 * f.b, "'b', 'd'"),
        (lambda f: 3 - f.b, r"'\(intercept\)', 'b', 'd'"),
        (lambda f: 2020.0, r"'\(intercept\)', 'd'"),
        (lambda f: 0.0, "'d'"),
    ],
)
def test_dependent_columns_are_named(column, named):
    X, y = rows()
    with pytest.raises(ValueError, match=f"rank 4 for 5 coefficients, so those of {named} are"):
        table_of(pd.DataFrame(X, columns=list("abc")).assign(d=column), y)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"se": "boot"}, "did you mean 'bootstrap'"),
        ({"level": 95}, "such as 0.95"),
        ({"replicates": 1}, "whole number from 2"),
        ({"se": "iid", "cluster": np.arange(400)}, "not iid"),
        ({"cluster": "firm"}, "not a name"),
        ({"cluster": np.arange(399)}, "400 rows"),
        ({"cluster": np.ones(400)}, "one cluster"),
        ({"cluster": [np.nan, *range(399)]}, "missing label"),
        ({"cluster": pd.Series([None, *"ab" * 199, "c"], dtype="string")}, "missing label"),
        ({"y": rows(seed=1)[1]}, "that were fitted"),
        ({"sample_weight": np.arange(400)}, "that were fitted"),
        ({"X": rows()[0][:, :2]}, "expecting 3 features"),
        ({"X": da.from_array(rows()[0], 100), "se": "bootstrap"}, "in memory"),
        ({"X": da.from_array(rows()[0], 100), "cluster": np.full(400, np.nan)}, "missing label"),
    ],
)
def test_a_bad_request_names_its_cause(change, message):
    X, y = rows()
    with pytest.raises(ValueError, match=message):
        QuantileRegressor(alpha=0).fit(X, y).inference(**{"X": X, "y": y} | change)


def test_the_table_keeps_names_and_the_order_of_the_quantiles(tmp_path):
    X, y = rows()
    X = pd.DataFrame(X * [1, 1e12, 1], columns=["<b>age</b>", "$x_$", "c"])
    table = pickle.loads(pickle.dumps(table_of(X, y, quantile=[0.75, 0.25, 0.75])))
    single = table_of(X, y, quantile=0.25)
    assert table.names.tolist() == ["(intercept)", *X]
    np.testing.assert_allclose(table.to_frame().loc[0.25], single.to_frame(), rtol=1e-5)
    assert single.to_frame().loc["c", "se"] == single.se[3]
    assert "&lt;b&gt;age" in table._repr_html_()
    for line, *values in zip(str(single).splitlines()[2:6], single.coef, single.se, strict=True):
        assert list(map(float, line.split()[1:3])) == pytest.approx(values, abs=values[1] / 100)
    (axes,) = table.plot(tmp_path / "t.svg", names=["$x_$"]).axes
    assert axes.lines[0].get_xydata().tolist() == [
        [0.25, table.coef[1, 2]],
        [0.75, table.coef[0, 2]],
    ]
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (table.lower[:, 2].min(), table.upper[:, 2].max())
    assert (tmp_path / "t.svg").read_text().startswith("<?xml")
    with pytest.raises(ValueError, match="unknown coefficient 'd'"):
        table.plot(names=["d"])

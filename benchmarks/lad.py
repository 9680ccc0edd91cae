"""`alm` against general solvers on least absolute deviations, and against the paper's MultiDSG."""

import warnings
from functools import partial

import clarabel
import highspy
import numpy as np
import scs
from scipy import sparse
from statsmodels.regression.quantile_regression import QuantReg

import subgrad as sg
from benchmarks.harness import Report, Table, Timing, peak_memory, relative_error, timed
from subgrad.experiments.paper import EXPERIMENTS

TOL = 1e-6
# Rows, columns, and the seconds after which a peer is stopped.
SIZES = ((10_000, 20, 4), (100_000, 50, 15), (2_000, 1_000, 30))
QUICK_SIZES = ((1_000, 10, 2), (100, 50, 2))
MULTI_DSG_SECONDS = 10

METHOD = f"""\
Minimise ‖Dx − w‖₁, with D uniform in [−1, 1] and w = Dβ plus Student t(2) noise; on 2,000 × 1,000,
w is uniform, as in the paper. Each time runs from the NumPy arrays to the coefficients, so it
includes building the model. The peers are called directly, without CVXPY, and asked for 1e-6.
HiGHS uses its interior point method without crossover. The dual LP has only as many equalities as
D has columns; Clarabel and SCS get that form too. A peer is stopped after
{", ".join(f"{limit} s on {rows:,} × {columns:,}" for rows, columns, limit in SIZES)}.
An error is the objective, recomputed in NumPy, against a dual bound that is also computed there.
Solved means an error of at most 1e-6. subgrad runs `method="alm"`; by default the two tall sizes go
to `screening`, which is quicker still.

MultiDSG runs for the paper's number of steps, or {MULTI_DSG_SECONDS} s if that comes first."""


def run(quick: bool) -> Report:
    packages = ["highspy", "clarabel", "scs", "statsmodels"]
    report = Report("Structured models: `alm`", METHOD, packages=packages)
    for solver in (_subgrad, *PEERS.values()):
        solver(*_data(500, 10))
    for size in QUICK_SIZES if quick else SIZES:
        _compare(report, *size)
    report.tables.append(_scaling(5_000 if quick else 100_000, 50))
    _paper(report, quick)
    return report


def _data(rows, columns):
    rng = np.random.default_rng(0)
    D = rng.uniform(-1, 1, (rows, columns))
    if rows == 2 * columns:
        return D, rng.uniform(-1, 1, rows)
    return D, D @ rng.normal(size=columns) + rng.standard_t(2, rows)


def _subgrad(D, w, tol=TOL):
    result = sg.Problem(sg.norm1(D @ sg.Variable(D.shape[1]) - w)).solve("alm", tol=tol)
    return result.x if result.success else None


def _highs(cost, matrix, right, lower, upper):
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = cost, lower, upper
    lp.row_lower_ = lp.row_upper_ = right
    entries = lp.a_matrix_
    entries.start_, entries.index_, entries.value_ = matrix.indptr, matrix.indices, matrix.data
    highs = highspy.Highs()
    options = {"solver": "ipm", "run_crossover": "off", "ipm_optimality_tolerance": TOL}
    for name, value in {"output_flag": False, "threads": 1, **options}.items():
        highs.setOptionValue(name, value)
    highs.passModel(lp)
    highs.run()
    return highs.getSolution()


def _highs_primal(D, w):
    m, n = D.shape
    matrix = sparse.hstack([sparse.csc_array(D), sparse.eye_array(m), -sparse.eye_array(m)], "csc")
    cost, lower = (np.repeat(values, [n, 2 * m]) for values in ([0.0, 1.0], [-np.inf, 0.0]))
    return np.array(_highs(cost, matrix, w, lower, np.full(len(cost), np.inf)).col_value)[:n]


def _highs_dual(D, w):
    ones = np.ones(len(w))
    return np.array(_highs(w, sparse.csc_array(D.T), np.zeros(D.shape[1]), -ones, ones).row_dual)


def _dual_cone_program(D):
    """A and b such that b − Ay is zero in its first rows and nonnegative in the rest."""
    m, n = D.shape
    A = sparse.vstack([sparse.csc_array(D.T), sparse.eye_array(m), -sparse.eye_array(m)], "csc")
    return sparse.csc_matrix(A), np.repeat([0.0, 1.0], [n, 2 * m])


def _clarabel(D, w):
    m, n = D.shape
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_rel = settings.tol_feas = TOL
    cones = [clarabel.ZeroConeT(n), clarabel.NonnegativeConeT(2 * m)]
    program = sparse.csc_matrix((m, m)), -w, *_dual_cone_program(D), cones
    return np.array(clarabel.DefaultSolver(*program, settings).solve().z)[:n]


def _scs(D, w):
    (m, n), (A, b) = D.shape, _dual_cone_program(D)
    program = {"A": A, "b": b, "c": -w}, {"z": n, "l": 2 * m}
    return scs.solve(*program, eps_abs=TOL, eps_rel=TOL, verbose=False)["y"][:n]


def _statsmodels(D, w):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return QuantReg(w, D).fit(q=0.5).params


PEERS = {
    "HiGHS, dual LP": _highs_dual,
    "HiGHS, primal LP": _highs_primal,
    "Clarabel": _clarabel,
    "SCS": _scs,
    "statsmodels": _statsmodels,
}


def _dual_bound(D, w):
    """w'y for a y with D'y = 0 and |y| ≤ 1. A solution only suggests which rows have |y| < 1."""
    residuals = w - D @ _subgrad(D, w, tol=1e-11)
    y, basis = np.sign(residuals), np.abs(residuals).argsort()[: D.shape[1]]
    y[basis] -= np.linalg.solve(D[basis].T, y @ D)
    return w @ y / np.abs(y).max()


def _compare(report, rows, columns, limit):
    D, w = _data(rows, columns)
    problem, bound = f"LAD, {rows:,} × {columns:,}", _dual_bound(D, w)

    def measure(name, solver, limit):
        seconds, x, _ = timed(partial(solver, D, w), limit)
        error = None if x is None else relative_error(np.abs(D @ x - w).sum(), bound)
        return Timing(problem, name, seconds, error, error is not None and error <= TOL)

    ours = measure("subgrad", _subgrad, None)
    peers = [measure(name, solver, limit) for name, solver in PEERS.items()]
    report.timings += [ours, *peers]


def _seconds_to_solve(rows, columns):
    _subgrad(*_data(500, 10))
    seconds, x, _ = timed(partial(_subgrad, *_data(rows, columns)))
    return np.inf if x is None else seconds


def _scaling(rows, columns):
    lines = []
    for height in (rows, 10 * rows):
        peak, seconds = peak_memory(_seconds_to_solve, height, columns)
        sizes = (f"{size / 1e6:.0f}" for size in (8 * height * (columns + 1), peak))
        lines.append([f"{height:,} × {columns}", f"{seconds:.2f}", *sizes])
    header = ["rows × columns", "seconds", "data, MB", "the process's peak, MB"]
    return Table("Growth with the rows.", header, lines)


def _paper(report, quick):
    convex = [each for each in EXPERIMENTS if each.problem != "mad8"]
    convex = [each for each in convex if not (quick and each.problem.endswith("1000"))]
    rows = []
    for experiment in convex:
        entry = sg.catalog.load(experiment.problem)
        solve = partial(entry.problem.solve, x0=entry.x0)
        seconds, ours, _ = timed(partial(solve, "alm"))
        solve("multi_dsg", max_iter=2)
        theirs = solve("multi_dsg", max_iter=experiment.steps, time_limit=MULTI_DSG_SECONDS)
        rows.append(
            [
                experiment.problem,
                str(ours.status),
                f"{seconds:.3f}",
                f"{'' if theirs.nit == experiment.steps else 'over '}{theirs.time:.3f}",
                f"{relative_error(theirs.fun, ours.fun):.0e}",
                f"{theirs.infeasibility:.0e}",
            ]
        )
    header = ["problem", "alm", "alm, s", "MultiDSG, s", "its error", "its infeasibility"]
    report.tables.append(Table("The paper's convex problems", header, rows))

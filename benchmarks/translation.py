"""What it costs to write a tall model in CVXPY and not in subgrad's own language."""

from functools import partial

import cvxpy as cp
import numpy as np

import subgrad as sg
from benchmarks.harness import Report, Table, relative_error, timed
from subgrad.interfaces.cvxpy import SubgradSolver, solve

Q, LEVEL = 0.9, 0.95

METHOD = """\
Each model is written once in subgrad's language, and in CVXPY in several of the ways that its users
write it. A time runs from the NumPy arrays to the answer at `tol=1e-6`, so it includes building
the model, CVXPY's own copy of the data and its checks, and the translation. D is uniform in
[−1, 1], and r = w − Dx has Student t(2) noise. The hinge loss has an intercept and a ridge term;
CVaR is at 95%, over a long-only portfolio. The difference is between the two optimal values."""


def run(quick: bool) -> Report:
    rows, columns = (2_000, 10) if quick else (100_000, 50)
    lines = []
    for name, (own, forms) in MODELS.items():
        _own(own, _data(2_000, 10))
        data = _data(rows, columns)
        seconds, best, _ = timed(partial(_own, own, data))
        for written, build in forms.items():
            taken, value, _ = timed(partial(_translated, build, data))
            times = f"{seconds:.3f}", f"{taken:.3f}", f"{taken / seconds:.2f}"
            lines.append([name, f"`{written}`", *times, f"{relative_error(value, best):.0e}"])
    header = ["model", "in CVXPY", "own language, s", "`solve`, s", "ratio", "difference"]
    tables = [Table(f"Tall models, {rows:,} × {columns}", header, lines), _cones(quick)]
    return Report("CVXPY's models", METHOD, tables=tables, packages=["cvxpy", "clarabel"])


def _data(rows, columns):
    rng = np.random.default_rng(0)
    D = rng.uniform(-1, 1, (rows, columns))
    return D, D @ rng.normal(size=columns) + rng.standard_t(2, rows)


def _own(build, data):
    result = sg.Problem(*build(*data)).solve()
    return result.fun if result.success else np.nan


def _translated(build, data):
    objective, constraints = build(*data)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    value = solve(problem)
    return value if problem.status == cp.OPTIMAL else np.nan


def _regression(language, loss):
    return lambda D, w: (loss(w - D @ language.Variable(D.shape[1])), [])


def _lad_with_bounds(D, w):
    x, t = cp.Variable(D.shape[1]), cp.Variable(len(w))
    return cp.sum(t), [w - D @ x <= t, -t <= w - D @ x]


def _quantile_with_parts(D, w):
    x, (u, v) = cp.Variable(D.shape[1]), (cp.Variable(len(w), nonneg=True) for _ in range(2))
    return Q * cp.sum(u) + (1 - Q) * cp.sum(v), [D @ x + u - v == w]


def _hinge(language, D, w):
    x, b = language.Variable(D.shape[1]), language.Variable()
    losses = language.pos(1 - language.multiply(np.sign(w), D @ x + b))
    return language.sum(losses) / len(w) + 1e-3 * language.sum_squares(x), []


def _hinge_with_slacks(D, w):
    x, b, s = cp.Variable(D.shape[1]), cp.Variable(), cp.Variable(len(w))
    margins = cp.multiply(np.sign(w), D @ x + b)
    return cp.mean(s) + 1e-3 * cp.sum_squares(x), [margins >= 1 - s, s >= 0]


def _cvar(language, D, w):
    x, a = language.Variable(D.shape[1]), language.Variable()
    tail = language.sum(language.pos(-(D @ x) - a)) / ((1 - LEVEL) * len(D))
    return a + tail, [x >= 0, language.sum(x) == 1]


def _cvar_atom(D, w):
    x = cp.Variable(D.shape[1], nonneg=True)
    return cp.cvar(-D @ x, LEVEL), [cp.sum(x) == 1]


def _cvar_with_slacks(D, w):
    x, a, z = cp.Variable(D.shape[1]), cp.Variable(), cp.Variable(len(D))
    constraints = [z >= -D @ x - a, z >= 0, x >= 0, cp.sum(x) == 1]
    return a + cp.sum(z) / ((1 - LEVEL) * len(D)), constraints


MODELS = {
    "LAD": (
        _regression(sg, sg.norm1),
        {
            "norm1(r)": _regression(cp, cp.norm1),
            "sum(abs(r))": _regression(cp, lambda r: cp.sum(cp.abs(r))),
            "-t <= r, r <= t": _lad_with_bounds,
        },
    ),
    "quantile": (
        _regression(sg, lambda r: sg.sum(sg.pinball(r, Q))),
        {
            "0.5 * abs(r) + (q - 0.5) * r": _regression(
                cp, lambda r: cp.sum(0.5 * cp.abs(r) + (Q - 0.5) * r)
            ),
            "maximum(q * r, (q - 1) * r)": _regression(
                cp, lambda r: cp.sum(cp.maximum(Q * r, (Q - 1) * r))
            ),
            "q * pos(r) + (1 - q) * neg(r)": _regression(
                cp, lambda r: cp.sum(Q * cp.pos(r) + (1 - Q) * cp.neg(r))
            ),
            "r == u - v": _quantile_with_parts,
        },
    ),
    "hinge": (
        partial(_hinge, sg),
        {"pos(1 - margins)": partial(_hinge, cp), "margins >= 1 - s": _hinge_with_slacks},
    ),
    "CVaR": (
        partial(_cvar, sg),
        {
            "a + sum(pos(loss - a)) / k": partial(_cvar, cp),
            "cvar(loss, 0.95)": _cvar_atom,
            "z >= loss - a": _cvar_with_slacks,
        },
    ),
}


def _bounded_squares(rng, size):
    x, rows = cp.Variable(30), 900 * size // 10
    misfit = cp.sum(cp.square(rng.normal(size=(rows, 30)) @ x - rng.normal(size=rows)))
    return cp.Minimize(cp.norm1(x - 1)), [misfit <= 2 * rows]


def _path(rng, size):
    X = cp.Variable((2, 500 * size))
    misfit = cp.sum(cp.norm(X - rng.normal(size=X.shape).cumsum(axis=1), axis=0))
    return cp.Minimize(misfit + 3 * cp.sum(cp.norm(cp.diff(X, axis=1), axis=0))), []


def _entropy(rng, size):
    x, A = cp.Variable(200 * size), rng.normal(size=(20, 200 * size))
    moments = A @ rng.dirichlet(np.ones(x.size))
    return cp.Maximize(cp.sum(cp.entr(x))), [A @ x == moments, cp.sum(x) == 1]


def _logistic(rng, size):
    x, A = cp.Variable(20), rng.normal(size=(200 * size, 20))
    labels = np.sign(A @ rng.normal(size=20) + 3 * rng.normal(size=len(A)))
    return cp.Minimize(cp.sum(cp.logistic(-cp.multiply(labels, A @ x))) + cp.norm1(x)), []


def _precision(rng, size):
    X = cp.Variable((5 + size, 5 + size), PSD=True)
    fit = cp.log_det(X) - cp.trace(np.cov(rng.normal(size=(X.shape[0], 60))) @ X)
    return cp.Maximize(fit - 0.1 * cp.sum(cp.abs(X))), []


CONE_MODELS = {
    "`sum(square(Ax - b)) <= c`, 900 × 30": _bounded_squares,
    "10,000 second-order cones of size 3": _path,
    "maximum entropy, 2,000 variables": _entropy,
    "logistic regression, 2,000 × 20": _logistic,
    "`log_det` of order 15, with an ℓ₁ term": _precision,
}


def _cones(quick):
    def solved(build, call):
        problem = cp.Problem(*build(np.random.default_rng(0), 1 if quick else 10))
        call(problem)
        return problem

    lines = []
    for name, build in CONE_MODELS.items():
        theirs, reference, _ = timed(partial(solved, build, lambda p: p.solve(cp.CLARABEL)))
        line = [name, f"{theirs:.3f}"]
        for call in (lambda p: p.solve(SubgradSolver()), solve):
            solved(build, call)
            seconds, problem, _ = timed(partial(solved, build, call))
            agrees = (
                problem.status == cp.OPTIMAL
                and relative_error(problem.value, reference.value) <= 1e-5
            )
            engine = problem.solver_stats.extra_stats.method
            line.append(f"{seconds:.3f} (`{engine}`)" if agrees else "not solved")
        lines.append(line)
    caption = (
        "General cone models: seconds from building to the answer, with the method that gave it. "
        "Clarabel has CVXPY's default tolerance, 1e-8, and the values agree to 1e-5"
    )
    return Table(caption, ["model", "Clarabel", "`SubgradSolver`", "`solve`"], lines)

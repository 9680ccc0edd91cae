"""Each form of the modelling language under every method, against CVXPY's optimum."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import subgrad as sg

_RNG = np.random.default_rng(0)
C, G = _RNG.uniform(0.3, 1.7, (2, 3)), _RNG.uniform(-1, 1, (3, 3))
CYCLE = np.arange(70) % 6


def from_oracle(lib, X):
    """The Frobenius norm, which subgrad sees only through code."""
    if lib is cp:
        return cp.norm(X, "fro")
    return sg.oracle(lambda Z: (np.linalg.norm(Z), Z / np.linalg.norm(Z)), X)


# Convex functions of a 2 × 3 matrix X within [0.1, 2], and a free symmetric S of order 3.
TERMS = {
    "row norms": lambda lib, X, S: lib.sum(lib.norm(X - 1, 2, axis=1)),
    "column 1-norms": lambda lib, X, S: lib.norm(X - 1, 1),
    "column inf-norms": lambda lib, X, S: lib.sum(lib.norm(X - 1, "inf", axis=0)),
    "fro": lambda lib, X, S: lib.norm(X + S[:2], "fro"),
    "nuc": lambda lib, X, S: lib.norm(X, "nuc"),
    "sigma_max": lambda lib, X, S: lib.sigma_max(X.T - 1),
    "two norms and a block": lambda lib, X, S: (
        lib.norm(X, "nuc") + lib.sigma_max(S) + lib.lambda_max(S)
    ),
    "max": lambda lib, X, S: lib.sum(lib.max(X, axis=1)),
    "min": lambda lib, X, S: -lib.sum(lib.min(X, axis=0)) - lib.min(S),
    "minimum": lambda lib, X, S: -lib.sum(lib.log(lib.minimum(X, 1.2))),
    "neg": lambda lib, X, S: lib.sum(lib.square(lib.neg(X - 1.5))),
    "log_sum_exp": lambda lib, X, S: lib.sum(lib.log_sum_exp(X, axis=1)),
    "sqrt": lambda lib, X, S: -lib.sum(lib.sqrt(X)),
    "inv_pos": lambda lib, X, S: lib.sum(lib.inv_pos(X)),
    "entr": lambda lib, X, S: -lib.sum(lib.entr(X)),
    "quad_over_lin": lambda lib, X, S: lib.quad_over_lin(S[0], X[0, 0]),
    "lambda_max": lambda lib, X, S: lib.lambda_max(S + lib.diag(X[0])),
    "lambda_min": lambda lib, X, S: -lib.lambda_min(S),
    "cumsum": lambda lib, X, S: lib.norm(lib.cumsum(lib.vec(X, order="C")[CYCLE] - 1), "inf") / 9,
    "norm of a sum": lambda lib, X, S: lib.norm(lib.abs(X[0] - 1) + lib.pos(S[1]) + 1),
    "exp of an oracle": lambda lib, X, S: lib.exp(from_oracle(lib, X) / 2),
}
EXPONENTIAL = {"minimum", "log_sum_exp", "entr"}


def model(lib, name):
    X = lib.Variable((2, 3), **({"lower": 0.1, "upper": 2} if lib is sg else {"bounds": [0.1, 2]}))
    S = lib.Variable((3, 3), symmetric=True)
    distance = lib.sum_squares(X - C) + lib.sum_squares(S - G)
    gain = lib.Maximize(-distance - TERMS[name](lib, X, S))
    return lib.Problem(gain, [lib.sum(X) + lib.trace(S) <= 4])


@cache
def optimum(name):
    return model(cp, name).solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)


@pytest.mark.parametrize("method", ["auto", "bundle", "alm", "clarabel", "interior_point"])
@pytest.mark.parametrize("name", TERMS)
def test_a_method_with_a_certificate_proves_the_optimum(name, method):
    problem = model(sg, name)
    if ("oracle" in name and method not in ("auto", "bundle")) or (
        name in EXPONENTIAL and method == "interior_point"
    ):
        with pytest.raises(sg.ModelError, match=f"method '{method}' cannot take"):
            problem.solve(method)
        return
    result = problem.solve(method)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(optimum(name), rel=3e-6, abs=3e-6)
    assert result.value(problem.objective) == pytest.approx(result.fun, rel=1e-12)
    assert result.lower_bound - 1e-7 <= optimum(name) <= result.upper_bound + 1e-7


@pytest.mark.parametrize("method", ["sg", "single_dsg", "multi_dsg", "pds"])
@pytest.mark.parametrize("name", TERMS)
def test_a_method_of_the_paper_approaches_the_optimum(name, method):
    problem = model(sg, name)
    options = {"eps": 0.02} if method == "sg" else {}
    result = problem.solve(method, x0={problem.variables[0]: 1.0}, max_iter=2000, **options)
    assert result.infeasibility <= 0.1
    assert result.fun == pytest.approx(optimum(name), rel=0.05, abs=0.05)


@pytest.mark.parametrize(
    "method", ["auto", "alm", "bundle", "clarabel", "interior_point", "low_rank"]
)
def test_a_matrix_inequality_reaches_every_engine_of_lambda_max(method):
    cost, shift, level = G + G.T, sg.Variable(3), sg.Variable(upper=0.5)
    below = sg.diag(shift) + level * np.ones((3, 3)) << cost
    result = sg.Problem(sg.Maximize(sg.sum(shift) + 5 * level), [below]).solve(method, tol=1e-6)
    X = cp.Variable((3, 3), PSD=True)
    excess = 5 - cp.sum(X)
    dual = cp.Problem(cp.Minimize(cp.trace(cost @ X) + excess / 2), [cp.diag(X) == 1, excess >= 0])
    assert result.status == "optimal"
    assert result.fun == pytest.approx(dual.solve(cp.CLARABEL), abs=2e-5)
    assert result.dual(below) == pytest.approx(X.value, abs=5e-3)

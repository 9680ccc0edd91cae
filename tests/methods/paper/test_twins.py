import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import subgrad as sg
from tests.methods.paper import twin

SETTINGS = [
    ("sg", {"eps": 0.05}),
    ("single_dsg", {}),
    ("single_dsg", {"scale": 3}),
    ("multi_dsg", {}),
    ("multi_dsg", {"rho": 0.5, "scale": 0.5}),
    ("pds", {"s": 1}),
    ("pds", {"s": 1.3, "rho": 2, "delta": 0.9}),
    ("pds", {"s": 2, "scale": 2}),
]


def random_pair(seed, form):
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 25)
    D, C, A = (rng.normal(size=(rows, n)) for rows in rng.integers(1, [30, 12, 3]))
    w, d, b = rng.normal(size=len(D)), rng.uniform(size=len(C)), 0.1 * rng.normal(size=len(A))
    lower, upper = (-0.4, rng.uniform(0.1, 1, n)) if seed % 2 else (-np.inf, np.inf)

    def deviation(z):
        return np.abs(D @ z - w).sum(), np.sign(D @ z - w) @ D

    def rows(z):
        length = np.linalg.norm(z)
        return np.append(C @ z - d, length - 1), np.vstack([C, z / length])

    x = sg.Variable(n, lower, upper)
    if form == "oracles":
        problem = sg.Problem(
            sg.oracle(deviation, x), [A @ x == b, sg.oracle(rows, x, size=len(C) + 1) <= 0]
        )
    else:
        wrap = {"dense": np.asarray, "sparse": sparse.coo_matrix, "operator": aslinearoperator}
        Dx, Cx, Ax = (sg.affine(wrap[form](M), x) for M in (D, C, A))
        problem = sg.Problem(sg.norm1(Dx - w), [Ax == b, Cx <= d, sg.norm2(x) <= 1])
    plain = twin.Plain(deviation, rows, A, b, lower, upper)
    return problem, plain, plain.project(rng.normal(size=n))


@pytest.mark.parametrize("form", ["dense", "sparse", "operator", "oracles"])
@pytest.mark.parametrize(("method", "options"), SETTINGS)
def test_iterates_match_the_numpy_twin(method, options, form):
    for seed in range(6):
        problem, plain, x0 = random_pair(seed, form)
        result = problem.solve(method, x0=x0, max_iter=60, **options)
        expected = getattr(twin, method)(plain, x0, 60, **options)
        assert result.last == pytest.approx(expected, abs=1e-9)
        assert result.history.fun[-1] == pytest.approx(plain.objective(expected)[0], abs=1e-8)
        assert result.fun == pytest.approx(plain.objective(result.x)[0], abs=1e-12)


@pytest.mark.parametrize("method", ["sg", "pds"])
def test_x_is_the_best_nearly_feasible_iterate_or_else_the_least_infeasible(method):
    problem, _, x0 = random_pair(2, "dense")
    for steps, eps in [(19, 1e-9), (19, 3)]:  # the history keeps each of the first 20 steps
        result = problem.solve(method, x0=x0, max_iter=steps, eps=eps)
        values, infeasibility = result.history.fun, result.history.infeasibility
        feasible = infeasibility <= eps
        assert feasible.any() == (eps > 1)
        best = values[feasible].min() if feasible.any() else values[infeasibility.argmin()]
        assert result.fun == best

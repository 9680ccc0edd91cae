"""Matrices and independent checks for the tests of semidefinite programs."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

import subgrad as sg


def symmetric(rng, order, *stack):
    matrices = rng.normal(size=(*stack, order, order))
    return matrices + matrices.mT


def diagonal_units(n):
    """The matrices with a single 1 on the diagonal, flattened into rows."""
    return sparse.csr_array((np.ones(n), (np.arange(n), np.arange(n) * (n + 1))), shape=(n, n * n))


def random_graph_laplacian(n, edges, seed=0):
    ends = np.random.default_rng(seed).integers(n, size=(2, edges))
    adjacency = sparse.csr_array((np.ones(edges), tuple(ends)), shape=(n, n))
    return csgraph.laplacian(adjacency + adjacency.T).tocsr()


def random_program(seed, *, bounds=False, rows=False, in_objective=False):
    """A feasible, bounded program with two blocks, as a Problem and as its twin in CVXPY."""
    import cvxpy as cp

    rng = np.random.default_rng(seed)
    m = int(rng.integers(3, 9))
    inside = rng.normal(size=m)
    lower, upper = (inside - 0.1, np.where(rng.random(m) < 0.5, inside + 0.1, np.inf))
    x, y = sg.Variable(m, *((lower, upper) if bounds else ())), cp.Variable(m)
    ours, theirs, cost = [], [], np.zeros(m)
    for order in rng.integers(3, 9, size=2):
        B, R = symmetric(rng, order, m), rng.normal(size=(order, order))
        C = -np.tensordot(inside, B, 1) - np.diag(rng.uniform(0.5, 2, order))
        cost -= np.tensordot(B, R @ R.T / order)
        ours.append(2 * sg.lambda_max(C, B, x) <= 0.5)
        theirs.append(2 * cp.lambda_max(C + sum(y[j] * B[j] for j in range(m))) <= 0.5)
    objective, twin = x @ cost + 1, y @ cost + 1
    if rows:
        A, G = rng.normal(size=(1, m)), rng.normal(size=(3, m))
        ours += [A @ x == A @ inside, G @ x <= G @ inside + 0.05]
        theirs += [A @ y == A @ inside, G @ y <= G @ inside + 0.05]
    if in_objective:
        C, B, g = symmetric(rng, 4), symmetric(rng, 4, m), rng.normal(size=m)
        top = sg.lambda_max(C, B, 2 * x - 1)
        their_top = cp.lambda_max(C + sum((2 * y[j] - 1) * B[j] for j in range(m)))
        limit = np.linalg.eigvalsh(C + np.tensordot(2 * inside - 1, B, 1))[-1] + g @ inside + 0.1
        objective, twin = objective + 3 * top, twin + 3 * their_top
        ours.append(top + x @ g <= limit)
        theirs.append(their_top + y @ g <= limit)
    if bounds:
        finite = np.isfinite(upper)
        theirs += [y >= lower, *([y[finite] <= upper[finite]] if finite.any() else [])]
    return sg.Problem(objective, ours), cp.Problem(cp.Minimize(twin), theirs)


def max_cut_relaxation(laplacian):
    n = laplacian.shape[0]
    x = sg.Variable(n)
    return sg.Problem(sg.sum(x), [sg.lambda_max(laplacian / 4, -diagonal_units(n), x) <= 0])


class Planted:
    """Minimise cost @ x with each C + x @ B <= 0 and A @ x == b, built around a known solution.

    The methods below change the program in place, and return it.
    """

    def __init__(self, seed, *, equalities=0, strictly_complementary=True):
        self.rng = rng = np.random.default_rng(seed)
        m = int(rng.integers(4, 25))
        self.x, self.A = rng.normal(size=m), rng.normal(size=(equalities, m))
        # Raising x[0] leads into the interior.
        self.A[:, 0] = 0.0
        self.b, self.cost = self.A @ self.x, rng.normal(size=equalities) @ self.A
        self.blocks = []
        for order in rng.integers(3, 13, size=rng.integers(1, 4)):
            Q = np.linalg.qr(rng.normal(size=(order, order)))[0]
            rank, values = rng.integers(1, order - 1), rng.uniform(0.1, 2, order)
            place = np.arange(order)
            dual = Q * np.where(place < rank, values, 0) @ Q.T
            slack = Q * np.where(place >= rank + (not strictly_complementary), values, 0) @ Q.T
            B = symmetric(rng, order, m)
            B[0] = -np.eye(order)
            self.blocks.append((-slack - np.tensordot(self.x, B, 1), B))
            self.cost = self.cost - np.tensordot(B, dual)

    @property
    def optimum(self):
        return self.cost @ self.x

    def problem(self):
        x = sg.Variable(self.x.size)
        blocks = [sg.lambda_max(C, B, x) <= 0 for C, B in self.blocks]
        return sg.Problem(x @ self.cost, blocks + ([self.A @ x == self.b] if self.b.size else []))

    def top(self, x):
        return max(np.linalg.eigvalsh(C + np.tensordot(x, B, 1))[-1] for C, B in self.blocks)

    def with_costs_times(self, factor):
        self.cost = factor * self.cost
        return self

    def with_a_block_times(self, factor):
        self.blocks[0] = tuple(factor * part for part in self.blocks[0])
        return self

    def with_variables_spread(self, decades):
        units = 10 ** self.rng.uniform(-decades, decades, self.x.size)
        self.x, self.cost, self.A = self.x / units, self.cost * units, self.A * units
        self.blocks = [(C, B * units[:, None, None]) for C, B in self.blocks]
        return self

    def with_rows_spread(self, decades):
        for k, (C, B) in enumerate(self.blocks):
            units = 10 ** self.rng.uniform(-decades, decades, len(C))
            self.blocks[k] = (C * np.outer(units, units), B * np.outer(units, units))
        return self

    def with_solution_moved(self, distance):
        move = distance * self.rng.normal(size=self.x.size)
        self.x, self.b = self.x + move, self.b + self.A @ move
        self.blocks = [(C - np.tensordot(move, B, 1), B) for C, B in self.blocks]
        return self

    def with_repeats(self):
        """Repeat a variable and every equality."""
        self.x, self.cost = np.append(self.x, 0.0), np.append(self.cost, self.cost[-1])
        self.A, self.b = np.tile(np.c_[self.A, self.A[:, -1]], (2, 1)), np.tile(self.b, 2)
        self.blocks = [(C, np.concatenate([B, B[-1:]])) for C, B in self.blocks]
        return self

    def with_objective_below(self, margin):
        """Require a value `margin` below the optimum, which is infeasible if that is positive."""
        limit = self.optimum - margin * (1 + abs(self.optimum))
        self.blocks.append((np.diag([-limit, -1.0]), self.cost[:, None, None] * np.diag([1, 0])))
        return self

    def with_a_ray(self, slope):
        """Change the last variable so that some direction keeps feasibility and lowers the cost."""
        ray = self.rng.normal(size=self.x.size - 1)
        self.cost[-1], self.A[:, -1] = -self.cost[:-1] @ ray - slope, -self.A[:, :-1] @ ray
        self.b = self.A @ self.x
        for C, B in self.blocks:
            R = self.rng.normal(size=(len(C), len(C)))
            last = -np.tensordot(ray, B[:-1], 1) - R @ R.T
            C += self.x[-1] * (B[-1] - last)
            B[-1] = last
        return self


def assert_solves(program, result, tol):
    """Check a claimed optimum against the planted one and NumPy's eigenvalues."""
    allowed = 2 * tol * (1 + abs(program.optimum))
    assert result.status == "optimal"
    assert abs(result.fun - program.optimum) <= allowed
    assert result.lower_bound <= program.optimum + 1e-4 * allowed
    assert program.top(result.x) <= tol


def assert_duals_balance(program, result, cost, accuracy):
    """Check that the dual matrices cancel `cost` in the Lagrangian, and return its constant."""
    duals = [result.dual_matrix(k) for k in range(len(program.blocks))]
    prices = result.dual(len(duals)) if program.b.size else np.zeros(0)
    terms = [cost, prices @ program.A]
    constant = -prices @ program.b
    for k, ((C, B), Y) in enumerate(zip(program.blocks, duals, strict=True)):
        np.testing.assert_allclose(np.trace(Y), result.dual(k), rtol=1e-9, atol=1e-12)
        terms.append(np.tensordot(B, Y))
        constant += np.vdot(C, Y)
    size = max(np.abs(terms).max(), *map(np.trace, duals))
    assert np.abs(sum(terms)).max() <= accuracy * size
    return constant

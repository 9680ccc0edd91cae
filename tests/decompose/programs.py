"""Random two-stage programs, and their extensive forms for SciPy's HiGHS."""

from dataclasses import astuple, dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, linprog, milp

import subgrad as sg

KINDS = ("limits", "cost", "bounds", "W", "T")


@dataclass
class Program:
    """Every second-stage array has a row, or a matrix, for each scenario."""

    c: np.ndarray
    A: np.ndarray
    b: np.ndarray
    x_lower: np.ndarray
    x_upper: np.ndarray
    p: np.ndarray
    cost: np.ndarray
    W: np.ndarray
    T: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def recourse(self, x, **keywords):
        limits = self.row_lower, self.row_upper, self.lower, self.upper
        return sg.recourse(x, self.cost, list(self.W), list(self.T), *limits, self.p, **keywords)

    def by_recourse(self):
        x = sg.Variable(len(self.c), self.x_lower, self.x_upper)
        future = self.recourse(x)
        return sg.Problem(self.c @ x + future, [self.A @ x <= self.b]), x, future

    def whole(self):
        """One model with every scenario's variables. Its first variable is x."""
        x = sg.Variable(len(self.c), self.x_lower, self.x_upper)
        y = sg.Variable(self.cost.shape, self.lower, self.upper)
        rows = [self.A @ x <= self.b]
        for s, (low, high) in enumerate(zip(self.row_lower, self.row_upper, strict=True)):
            e = self.T[s] @ x + self.W[s] @ y[s]
            is_equal = low == high
            above, below = np.isfinite(low) & ~is_equal, np.isfinite(high) & ~is_equal
            rows += [e[is_equal] == low[is_equal]] if is_equal.any() else []
            rows += [e[above] >= low[above]] if above.any() else []
            rows += [e[below] <= high[below]] if below.any() else []
        total = self.c @ x + sg.sum(sg.multiply(self.p[:, None] * self.cost, y))
        return sg.Problem(total, rows), x, y

    def reference(self):
        """The status and the optimum of the extensive form."""
        second = sparse.hstack([np.vstack(self.T), sparse.block_diag(self.W)]).tocsr()
        first = sparse.hstack([self.A, sparse.csr_array((len(self.b), self.cost.size))])
        low, high = self.row_lower.ravel(), self.row_upper.ravel()
        above, below = np.isfinite(low), np.isfinite(high)
        matrix = sparse.vstack([first, second[below], -second[above]])
        limits = np.concatenate([self.b, high[below], -low[above]])
        bounds = np.c_[np.append(self.x_lower, self.lower), np.append(self.x_upper, self.upper)]
        cost = np.append(self.c, self.p[:, None] * self.cost)
        # Presolve does not always tell an unbounded program from an infeasible one.
        if linprog(0 * cost, matrix, limits, bounds=bounds).status == 2:
            return "infeasible", np.inf
        answer = linprog(cost, matrix, limits, bounds=bounds, options={"presolve": False})
        return ("optimal", answer.fun) if answer.status == 0 else ("unbounded", -np.inf)

    def every(self, step):
        """With a part of the scenarios."""
        return Program(*astuple(self)[:5], *(each[::step] for each in astuple(self)[5:]))

    def relaxed(self, multipliers):
        """The optimum with the first stage's rows priced instead, within a wide box."""
        box = np.maximum(self.x_lower, -1e3), np.minimum(self.x_upper, 1e3)
        priced = replace(self, c=self.c + multipliers @ self.A, A=0 * self.A, b=0 * self.b)
        return replace(priced, x_lower=box[0], x_upper=box[1]).reference()[1] - multipliers @ self.b

    def check_solutions(self, x, y, fun):
        rows = self.T @ x + np.einsum("smn,sn->sm", self.W, y)
        slack = 1e-6 * max(1, np.abs(rows).max())
        assert (self.row_lower - slack <= rows).all() and (rows <= self.row_upper + slack).all()
        assert (self.lower - slack <= y).all() and (y <= self.upper + slack).all()
        cost = self.c @ x + self.p @ (self.cost * y).sum(axis=1)
        assert abs(cost - fun) <= 1e-6 * max(1, abs(fun))


def draw(seed, scenarios=None):
    """Most have an optimum and incomplete recourse; some are infeasible, and some unbounded."""
    rng = np.random.default_rng(seed)
    k, m, n = rng.integers(1, 8), rng.integers(1, 8), rng.integers(1, 11)
    count = scenarios or rng.choice([1, 2, 5, 12, 40])
    random = {kind for kind in KINDS if rng.random() < (0.8 if kind == "limits" else 0.25)}
    is_whole = rng.random() < 0.4  # whole numbers make degenerate programs

    def numbers(*shape, density=1.0):
        values = rng.integers(-3, 4, shape) if is_whole else rng.normal(size=shape)
        return values * (rng.random(shape) < density) * 1.0

    def varied(base, kind, size=0.3):
        noise = numbers(count, *base.shape) * (rng.random(base.shape) < 0.5)
        return base + (size if kind in random else 0.0) * noise

    W, T = varied(numbers(m, n, density=0.7), "W"), varied(numbers(m, k, density=0.6), "T")
    x, y = np.abs(numbers(k)), varied(np.abs(numbers(n)), "limits", 0.5)
    # The limits are laid round a point of each scenario, so that it is feasible.
    rows = T @ x + np.einsum("smn,sn->sm", W, y)
    low, high = rows - np.abs(numbers(m)), rows + np.abs(numbers(m))
    side = rng.integers(4, size=m)
    low, high = np.where(side == 0, -np.inf, low), np.where(side == 1, np.inf, high)
    low, high = np.where(side == 2, rows, low), np.where(side == 2, rows, high)
    lower, upper = y - np.abs(numbers(n)), y + np.abs(numbers(n))
    if "bounds" not in random:
        lower, upper = np.tile(lower.min(0), (count, 1)), np.tile(upper.max(0), (count, 1))
    lower[:, rng.random(n) < 0.15], upper[:, rng.random(n) < 0.5] = -np.inf, np.inf
    if "bounds" in random and rng.random() < 0.3:
        upper[rng.random(upper.shape) < 0.1] = np.inf
    # Costs are laid round a dual solution, so that they are bounded.
    duals = numbers(m)
    duals = np.where(side == 0, -np.abs(duals), np.where(side == 1, np.abs(duals), duals))
    reduced = varied(numbers(n), "cost")
    reduced = np.where(upper == np.inf, np.abs(reduced), reduced)
    reduced = np.where(lower == -np.inf, -np.abs(reduced) * (upper < np.inf), reduced)
    cost = duals @ W + reduced
    p = rng.dirichlet(np.ones(count)) if rng.random() < 0.5 else np.full(count, 1 / count)
    x_lower = np.where(rng.random(k) < 0.8, 0.0, -np.inf)
    x_upper = np.where(rng.random(k) < 0.4, x + 3, np.inf)
    c = p @ (duals @ T) + np.abs(numbers(k)) * (x_lower == 0)
    A = numbers(rng.integers(1, 4), k)
    b = A @ x + np.abs(numbers(len(A)))
    match rng.integers(10):
        case 0:
            shift = 3 * numbers(m)
            low[-1], high[-1] = low[-1] + shift, high[-1] + shift
        case 1:
            low, high = low + (shift := 10 * numbers(m)), high + shift
        case 2:
            c = c + 2 * numbers(k)
        case 3:
            cost = cost + numbers(n)
    scale = 10.0 ** rng.choice([-3, 0, 0, 0, 4])
    return Program(
        scale * c, A, b, x_lower, x_upper, p, scale * cost, W, T, low, high, lower, upper
    )


def check_multipliers(problem, result, optimum):
    """The Lagrangian of a linear model, least within the bounds, must prove the optimum.

    For an infeasible model it has no objective, and must be positive.
    """
    variables = problem.variables
    starts = dict(zip(variables, np.cumsum([0, *(v.size for v in variables)]), strict=False))
    lower, upper = (
        np.concatenate([np.ravel(getattr(v, side)) for v in variables])
        for side in ("lower", "upper")
    )
    slope, sizes, level = np.zeros(len(lower)), np.zeros(len(lower)), 0.0
    terms = [(each.expression, np.ravel(result.dual(each))) for each in problem.constraints]
    for each, (_, weights) in zip(problem.constraints, terms, strict=True):
        assert each.is_equality or (weights >= 0).all()
    for e, weights in terms + [(problem.objective, np.ones(1))] * bool(np.isfinite(optimum)):
        level += weights @ e.offset
        for block in e.blocks:
            rows, columns, values = block.triplets()
            np.add.at(slope, starts[block.source] + columns, weights[rows] * values)
            np.add.at(sizes, starts[block.source] + columns, np.abs(weights[rows] * values))
    corner = np.where(slope > 0, lower, upper)
    assert np.abs(slope[np.isinf(corner)]).max(initial=0) <= 1e-6 * sizes.max(), "dual infeasible"
    level += slope @ np.where(np.isinf(corner), 0.0, corner)
    if np.isfinite(optimum):
        assert abs(level - optimum) <= 2e-6 * max(1, abs(optimum)), "a duality gap"
    else:
        assert level > 0, "no proof of infeasibility"


def transport(scenarios, plants=4, towns=6, seed=0, shortage=None):
    """Build capacity, then ship. Without a price of `shortage` the recourse is incomplete."""
    rng = np.random.default_rng(seed)
    leaving, arriving = np.kron(np.eye(plants), np.ones(towns)), np.tile(np.eye(towns), plants)
    W, cost = np.vstack([leaving, arriving]), rng.uniform(1, 9, plants * towns)
    if shortage:
        W = np.hstack([W, np.eye(plants + towns)[:, plants:]])
        cost = np.append(cost, np.full(towns, shortage))
    demands = rng.gamma(4.0, 5.0, (scenarios, towns))
    low, high = (np.hstack([np.full((scenarios, plants), v), demands]) for v in (-np.inf, 0.0))
    shared = (
        cost,
        W,
        -np.eye(plants + towns, plants),
        np.zeros(len(cost)),
        np.full(len(cost), np.inf),
    )
    cost, W, T, lower, upper = (np.broadcast_to(each, (scenarios, *each.shape)) for each in shared)
    first = rng.uniform(3, 6, plants), np.ones((1, plants)), np.array([100.0 * towns])
    bounds, p = (np.zeros(plants), np.full(plants, np.inf)), np.full(scenarios, 1 / scenarios)
    return Program(*first, *bounds, p, cost, W, T, low, high, lower, upper)


def scenario_costs(program, x):
    """Each scenario's least cost, by a solve of its own."""
    costs = []
    for s, shift in enumerate(program.T @ x):
        rows = LinearConstraint(
            program.W[s], program.row_lower[s] - shift, program.row_upper[s] - shift
        )
        answer = milp(
            program.cost[s], constraints=rows, bounds=(program.lower[s], program.upper[s])
        )
        costs.append(answer.fun if answer.success else np.inf)
    return np.array(costs)

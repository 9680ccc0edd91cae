"""Seeded problems with integer variables, each with its optimum from elsewhere.

Piecewise linear ones are written again in CVXPY for HiGHS, and curved ones are enumerated.
"""

from itertools import product

import cvxpy as cp
import numpy as np
from scipy import sparse

import subgrad as sg
from tests.trials.crossing import ATOMS, FAMILIES, INEXACT, Function

KINDS = ("linear", "atoms", "oracles", "oracles", "recourse", "whole recourse", "curved", "curved")


class Mixed:
    """The first `whole` entries of x are integer. Some draws have no feasible point."""

    def __init__(self, seed):
        self.seed, rng = seed, np.random.default_rng([seed, 0])
        self.kind = KINDS[seed % len(KINDS)]
        is_curved, is_boolean = self.kind == "curved", self.kind == "whole recourse"
        self.whole = int(rng.integers(1, 4 if is_curved else 9))
        self.n = n = self.whole + int(rng.integers(0, 5))
        self.lower = -rng.integers(0, 2 if is_curved else 4, n) - 0.4 * rng.integers(2, size=n)
        self.upper = rng.integers(1, 3 if is_curved else 6, n) + 0.0
        if is_boolean or rng.random() < 0.3:
            self.lower[: self.whole], self.upper[: self.whole] = 0, 1
        self.inside = rng.uniform(self.lower, self.upper)
        if rng.random() < 0.7:  # otherwise a feasible whole point is a matter of luck
            self.inside[: self.whole] = self.inside[: self.whole].round()
        self.is_maximum, self.unit = rng.random() < 0.3, 10 ** rng.uniform(-2, 3)

    def __repr__(self):
        return f"{self.kind} {self.seed}: {self.whole} of {self.n} whole"

    def problem(self):
        x = sg.Variable(self.n, self.lower, self.upper, integer=list(range(self.whole)))
        objective, rows = self._written(sg, x)
        return sg.Problem(sg.Maximize(-objective) if self.is_maximum else objective, rows)

    def optimum(self):
        """The least value of the objective, or inf."""
        x, k = cp.Variable(self.n, bounds=[self.lower, self.upper]), self.whole
        objective, rows = self._written(cp, x)
        if self.kind != "curved":
            tied = x[:k] == cp.Variable(k, integer=True)
            twin = cp.Problem(cp.Minimize(objective / self.unit), [*rows, tied])
            exact = {"mip_rel_gap": 0, "mip_abs_gap": 0, "mip_feasibility_tolerance": 1e-9}
            return self.unit * twin.solve(cp.HIGHS, **exact)
        fixed, values = cp.Parameter(k), []
        twin = cp.Problem(cp.Minimize(objective / self.unit), [*rows, x[:k] == fixed])
        ranges = (
            range(int(a), int(b) + 1) for a, b in zip(self.lower, self.upper[:k], strict=False)
        )
        for point in product(*ranges):
            fixed.value = np.array(point, float)
            values.append(twin.solve(cp.CLARABEL))
        return self.unit * min(values)

    def _written(self, m, x):
        rng, n, inside = np.random.default_rng([self.seed, 1]), self.n, self.inside
        A = rng.normal(size=(rng.integers(1, n + 2), n))
        rows = [A @ x <= A @ inside + rng.uniform(0.01, 2, len(A))]
        if rng.random() < 0.3:
            a = rng.integers(1, 4, n)
            rows.append(a @ x == a @ inside)
        objective = rng.normal(size=n) / 3 @ x + rng.normal()
        if self.kind in ("atoms", "oracles", "curved"):
            names = list(ATOMS) if self.kind == "curved" else ["none", "norm1", "norm_inf"]
            objective += ATOMS[rng.choice(names)](m, 4 * (x - rng.normal(size=n)))
            for _ in range(rng.choice([1, 1, 2, 10])):
                objective += self._function(m, x, rng, rows)[0]
            for _ in range(rng.integers(3)):
                f, level = self._function(m, x, rng, rows)
                rows.append(f <= level + rng.uniform(0.02, 0.5))
        elif self.kind != "linear":
            future, level = self._recourse(m, x, rng, rows), rng.uniform(0, 15)
            if rng.random() < 0.25:
                rows.append(future <= level)
            objective += future
        return self.unit * objective, rows

    def _function(self, m, x, rng, rows):
        """An atom or an oracle, and its value at the point inside."""
        is_atom = self.kind == "atoms" or (self.kind == "curved" and rng.random() < 0.3)
        f = Function(rng, self.inside, may_have_domain=not is_atom)
        f.family = f.family if self.kind == "curved" else rng.choice(["largest", "taxicab"])
        level, r = f.exact(self.inside)[0], f.A @ x + f.b
        if m is cp:
            rows += [f.D @ x <= f.d] if len(f.d) else []
            return FAMILIES[f.family][1](r), level
        if is_atom:
            atoms = {"largest": sg.max, "length": sg.norm2, "taxicab": sg.norm1}
            size = len(f.b) if f.family in ("taxicab", "squares") else 1
            return atoms.get(f.family, sg.sum_squares)(r) / size, level
        made = sg.oracle(f, x, concave=bool(f.sign < 0), inexact=f.manner in INEXACT)
        return int(f.sign) * made, level

    def _recourse(self, m, x, rng, rows):
        count, height, width = rng.integers(1, 8), rng.integers(1, 4), rng.integers(2, 6)
        is_whole = self.kind == "whole recourse"
        z = x[: self.whole] if is_whole else x
        W, T = rng.integers(-2, 5, (height, width)), rng.normal(size=(height, z.size))
        cost, need = rng.uniform(-0.3, 2, width), rng.uniform(0, 4, (count, height))
        most = need + rng.choice([1.5, 4, np.inf])
        integer = (np.arange(width) < rng.integers(1, width + 1)) & is_whole
        if m is sg:
            return sg.recourse(z, cost, W, T, need, most, upper=4, integer=integer)
        total = 0
        for low, high in zip(need, most, strict=True):
            y = cp.hstack([cp.Variable(integer=bool(each), bounds=[0, 4]) for each in integer])
            rows += [W @ y + T @ z >= low, W @ y + T @ z <= high.clip(max=1e4)]
            total += cost @ y / count
        return total


def facility_location(sites, customers, scenarios, seed):
    """As one model, with its boolean variable; and the same as arrays for a solver.

    Capacities and costs follow Cornuéjols, Sridharan and Thizy (1991), with three times the mean
    demand in all. Demands share a random factor, and what is not shipped is lost at a high price.
    """
    rng = np.random.default_rng(seed)
    distance = np.linalg.norm(rng.random((sites, 1, 2)) - rng.random((customers, 2)), axis=2)
    mean, capacity = rng.uniform(5, 35, customers), rng.uniform(10, 160, sites)
    capacity *= 3 * mean.sum() / capacity.sum()
    fixed = rng.uniform(0, 90, sites) + rng.uniform(100, 110, sites) * np.sqrt(capacity)
    demand = (
        mean * rng.uniform(0.7, 1.3, (scenarios, 1)) * rng.uniform(0.5, 1.5, (scenarios, customers))
    )
    prices = np.tile(np.append(10 * distance, np.full(customers, 50.0)), scenarios) / scenarios
    each = sparse.eye_array(scenarios)
    sent = sparse.kron(
        each, sparse.kron(sparse.eye_array(sites, sites + 1), np.ones((1, customers))), "csr"
    )
    got = sparse.kron(
        each, sparse.kron(np.ones((1, sites + 1)), sparse.eye_array(customers)), "csr"
    )
    sent.eliminate_zeros(), got.eliminate_zeros()
    room = sparse.vstack([sparse.diags_array(capacity)] * scenarios, "csr")
    opened, flow = sg.Variable(sites, boolean=True), sg.Variable(len(prices), lower=0)
    rows = [sent @ flow <= room @ opened, got @ flow == demand.ravel()]
    is_site = np.arange(sites + len(prices)) < sites
    arrays = (
        np.append(fixed, prices),
        sparse.block_array([[-room, sent], [None, got]]),
        np.append(np.full(sent.shape[0], -np.inf), demand),
        np.append(np.zeros(sent.shape[0]), demand),
        np.zeros(len(is_site)),
        np.where(is_site, 1.0, np.inf),
        is_site,
    )
    return sg.Problem(fixed @ opened + prices @ flow, rows), opened, arrays

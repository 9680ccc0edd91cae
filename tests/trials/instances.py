"""Random problems held as plain arrays, to be transformed and checked from outside."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

import subgrad as sg


@dataclass(frozen=True)
class Conic:
    """Minimise c·x + ‖Dx − w‖₁ with Gx ≤ h, Ax = b and ‖Ex − f‖ ≤ r."""

    c: np.ndarray
    D: np.ndarray
    w: np.ndarray
    G: np.ndarray
    h: np.ndarray
    A: np.ndarray
    b: np.ndarray
    E: np.ndarray
    f: np.ndarray
    r: float

    height = None  # of D, if not three times its width

    @classmethod
    def random(cls, seed, ending="optimal"):
        rng = np.random.default_rng(seed)
        n = rng.integers(4, 12)
        m = cls.height or 3 * n
        point, ray = rng.normal(size=(2, n))
        D, G, A, E = (rng.normal(size=(rows, n)) for rows in (m, n, 2, 3))
        D *= 3 * n / m
        c, slack = rng.normal(size=n), rng.uniform(0, 1, n)
        if ending == "unbounded":
            D, A, E = (M - np.outer(M @ ray, ray) / (ray @ ray) for M in (D, A, E))
            G, c = G * -np.sign(G @ ray)[:, None], c * -np.sign(c @ ray)
        h = G @ point + slack
        if ending == "infeasible":
            G[0], h[0] = E[0], E[0] @ point - 1.5  # beyond the cylinder of radius 1
        return cls(c, D, 3 * n / m * rng.normal(size=m), G, h, A, A @ point, E, E @ point, 1.0)

    def in_variables(self, T):
        """The problem in z, where x = Tz."""
        return replace(self, **{name: getattr(self, name) @ T for name in "cDGAE"})

    def with_rows_mixed(self, rng, spread):
        """The rows in another order, each constraint row times a factor within `spread` of 1."""
        loss, ineq, eq = (rng.permutation(len(rows)) for rows in (self.w, self.h, self.b))
        g, a, (e,) = (spread ** rng.uniform(-1, 1, size) for size in (len(ineq), len(eq), 1))
        return type(self)(
            self.c, self.D[loss], self.w[loss], g[:, None] * self.G[ineq], g * self.h[ineq],
            a[:, None] * self.A[eq], a * self.b[eq], e * self.E, e * self.f, e * self.r,
        )  # fmt: skip

    def problem(self, as_oracles=False):
        x = sg.Variable(len(self.c))
        norm1, norm2 = (_norm1_oracle, _norm2_oracle) if as_oracles else (sg.norm1, sg.norm2)
        rows = [self.G @ x <= self.h, self.A @ x == self.b, norm2(self.E @ x - self.f) <= self.r]
        return sg.Problem(self.c @ x + norm1(self.D @ x - self.w), rows)

    def in_cvxpy(self, x):
        """The objective, the inequalities' left sides and the equalities', in `problem`'s order."""
        rows = [self.G @ x - self.h, self.A @ x - self.b, cp.norm(self.E @ x - self.f) - self.r]
        return self.c @ x + cp.norm1(self.D @ x - self.w), rows, [False, True, False]


class Tall(Conic):
    """With enough rows for screening."""

    height = 5000


@dataclass(frozen=True)
class Ridge:
    """Minimise Σ max(w − Dx, 0) + Σ (cⱼxⱼ)², which is feasible and bounded."""

    c: np.ndarray
    D: np.ndarray
    w: np.ndarray

    @classmethod
    def random(cls, seed):
        rng = np.random.default_rng(seed)
        n = rng.integers(4, 30)
        return cls(rng.uniform(0.5, 2, n), rng.normal(size=(3 * n, n)), rng.normal(size=3 * n))

    def in_variables(self, T):
        """T has one positive entry in each row and column."""
        return replace(self, c=self.c @ T, D=self.D @ T)

    def with_rows_mixed(self, rng, spread):
        order = rng.permutation(len(self.w))
        return replace(self, D=self.D[order], w=self.w[order])

    def objective(self, lib, x):
        return lib.sum(lib.pos(self.w - self.D @ x)) + self.c**2 @ lib.square(x)

    def problem(self, as_oracles=False):
        return sg.Problem(self.objective(sg, sg.Variable(len(self.c))))

    def in_cvxpy(self, x):
        return self.objective(cp, x), [], []


class Lasso(Ridge):
    """Minimise ‖w − Dx‖² + Σ cⱼ|xⱼ|."""

    def objective(self, lib, x):
        return lib.sum_squares(self.w - self.D @ x) + self.c @ lib.abs(x)


@dataclass(frozen=True)
class Semidefinite:
    """Minimise c·x with C + Σ xⱼB[j] negative semidefinite."""

    c: np.ndarray
    C: np.ndarray
    B: np.ndarray

    @classmethod
    def random(cls, seed, ending="optimal"):
        rng = np.random.default_rng(seed)
        order, n = rng.integers(5, 9), rng.integers(2, 6)
        B, root = rng.normal(size=(n, order, order)), rng.normal(size=(order, order))
        B, dual = B + B.transpose(0, 2, 1), root @ root.T / order
        C = -np.tensordot(rng.normal(size=n), B, 1) - np.eye(order)
        c = -np.tensordot(B, dual)
        if ending == "infeasible":
            B = B - np.multiply.outer(np.tensordot(B, dual), dual) / np.sum(dual**2)
            C = C + dual * (1 - np.sum(C * dual)) / np.sum(dual**2)
        if ending == "unbounded":
            B[0], c[0] = -dual - np.eye(order), -1.0
        return cls(c, C, B)

    def in_variables(self, T):
        return Semidefinite(self.c @ T, self.C, np.tensordot(T.T, self.B, 1))

    def with_rows_mixed(self, rng, spread):
        order, factor = rng.permutation(len(self.C)), spread ** rng.uniform(-1, 1)
        C, B = self.C[order][:, order], self.B[:, order][:, :, order]
        return Semidefinite(self.c, factor * C, factor * B)

    def problem(self, as_oracles=False):
        x, B = sg.Variable(len(self.c)), (self.B + self.B.transpose(0, 2, 1)) / 2
        return sg.Problem(self.c @ x, [sg.lambda_max(self.C, B, x) <= 0])

    def in_cvxpy(self, x):
        matrix = self.C + sum(x[j] * B for j, B in enumerate(self.B))
        return self.c @ x, [cp.lambda_max((matrix + matrix.T) / 2)], [False]


def clarabel(instance):
    """The status and the optimum."""
    objective, rows, kinds = instance.in_cvxpy(cp.Variable(len(instance.c)))
    constraints = [row == 0 if is_eq else row <= 0 for row, is_eq in zip(rows, kinds, strict=True)]
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(cp.CLARABEL)
    return problem.status, problem.value


def _norm1_oracle(e):
    return sg.oracle(lambda z: (np.abs(z).sum(), np.sign(z)), e)


def _norm2_oracle(e):
    return sg.oracle(lambda z: (np.linalg.norm(z), z / (np.linalg.norm(z) or 1)), e)

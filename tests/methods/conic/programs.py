"""Linear and quadratic programs as data: MPS files, variants of them, and hard families.

The families follow the descriptions of CUTEst's problems of the same names, which are in the
collection of Maros and Mészáros.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import sparse

import subgrad as sg
from tests.methods.conic.sparse_models import differences


@dataclass(frozen=True)
class Program:
    """Minimise x'Qx / 2 + c'x + constant with low <= A x <= high and lower <= x <= upper."""

    c: np.ndarray
    A: sparse.csr_array
    low: np.ndarray
    high: np.ndarray
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf
    Q: sparse.csr_array | None = None
    constant: float = 0.0

    def problem(self):
        x, A, low, high = sg.Variable(self.c.size, self.lower, self.upper), *self._rows()
        objective = self.c @ x + self.constant
        if self.Q is not None:
            objective += 0.5 * sg.quad_form(x, self.Q)
        equal = low == high
        above, below = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
        rows = [A[equal] @ x == low[equal], A[above] @ x >= low[above], A[below] @ x <= high[below]]
        return sg.Problem(objective, rows)

    def highs(self):
        """A HiGHS solver that holds the linear part, ready to `run`."""
        import highspy

        lp, A, solver = highspy.HighsLp(), sparse.csc_array(self.A), highspy.Highs()
        lp.num_row_, lp.num_col_ = A.shape
        lp.col_cost_, lp.offset_ = self.c, self.constant
        lp.col_lower_, lp.col_upper_ = self._bounds()
        lp.row_lower_, lp.row_upper_ = self.low, self.high
        matrix = lp.a_matrix_
        matrix.start_, matrix.index_, matrix.value_ = A.indptr, A.indices, A.data
        solver.setOptionValue("output_flag", False)
        solver.passModel(lp)
        return solver

    def dual(self):
        """The dual of a linear program, whose optimum is the negative of this one's."""
        whole = sparse.vstack([self.A, sparse.eye_array(self.c.size)], format="csr")
        lower, upper = self._bounds()
        low, high = np.append(self.low, lower), np.append(self.high, upper)
        below, above = np.isfinite(low), np.isfinite(high) & (low < high)
        A = sparse.hstack([whole[below].T, -whole[above].T], format="csr")
        least = np.append(np.where((low == high)[below], -np.inf, 0.0), np.zeros(above.sum()))
        cost = np.append(-low[below], high[above])
        return Program(cost, A, self.c, self.c, least, constant=-self.constant)

    def rescaled(self, rng, spread=30.0):
        """The same program in other units."""
        rows, columns = (spread ** rng.uniform(-1, 1, size) for size in self.A.shape)
        A = sparse.csr_array(self.A * columns * rows[:, None])
        Q = None if self.Q is None else sparse.csr_array(self.Q * columns * columns[:, None])
        sides = rows * self.low, rows * self.high, self.lower / columns, self.upper / columns
        return Program(self.c * columns, A, *sides, Q, self.constant)

    def with_squares(self, rng):
        """With a sparse quadratic term in a tenth of the variables."""
        n, count = self.c.size, max(self.c.size // 10, 3)
        places = np.arange(count).repeat(3), rng.integers(count, size=3 * count)
        root = sparse.csr_array((rng.normal(size=3 * count), places), (count, n))
        return replace(self, Q=sparse.csr_array(root.T @ root + 10 * _first(count, n)))

    def _rows(self):
        return sparse.csr_array(self.A), self.low, self.high

    def _bounds(self):
        return (np.broadcast_to(end, self.c.size).copy() for end in (self.lower, self.upper))


def read_mps(path: Path) -> Program:
    import highspy

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    model = highs.getModel()
    lp, hessian, entries, Q = model.lp_, model.hessian_, model.lp_.a_matrix_, None
    if hessian.dim_:
        shape = (lp.num_col_,) * 2
        half = sparse.csc_array((hessian.value_, hessian.index_, hessian.start_), shape)
        Q = sparse.csr_array(half + half.T - sparse.diags_array(half.diagonal()))
    shape = (lp.num_row_, lp.num_col_)
    A = sparse.csc_array((entries.value_, entries.index_, entries.start_), shape).tocsr()
    sides = (lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_)
    return Program(np.array(lp.col_cost_), A, *map(np.array, sides), Q, lp.offset_)


def _first(count, n):
    return sparse.diags_array(1.0 * (np.arange(n) < count), format="csr")


def cvxqp(n, share=0.5):
    """Sums of three scattered variables, squared in the objective and fixed in the rows."""

    def sums(count, steps, weights):
        i = np.arange(1, count + 1)
        columns = np.column_stack([(step * i - 1) % n for step in steps]).ravel()
        return sparse.csr_array((np.tile(weights, count), (i.repeat(3) - 1, columns)), (count, n))

    root, m = sums(n, (1, 2, 3), np.ones(3)), int(share * n)
    Q, six = root.T @ (root * np.arange(1, n + 1)[:, None]), np.full(m, 6.0)
    return Program(np.zeros(n), sums(m, (1, 4, 5), [1.0, 2, 3]), six, six, 0.1, 10.0, Q.tocsr())


def liswet(n, curve=np.sqrt, order=2):
    """The nearest convex sequence to a noisy curve."""
    data, A = curve(np.linspace(0, 1, n)) + 0.1 * np.sin(np.arange(1, n + 1)), differences(n, order)
    sides = np.zeros(n - order), np.full(n - order, np.inf)
    return Program(-data, A, *sides, Q=_first(n, n), constant=data @ data / 2)


def powell20(n):
    """A cycle of differences with large, alternating limits."""
    k = np.arange(1, n + 1)
    A = sparse.eye_array(n, k=1) + sparse.eye_array(n, k=1 - n) - sparse.eye_array(n)
    low = np.where(k < n, -0.5 + (-1.0) ** k * k, n - 0.5)
    return Program(np.zeros(n), A.tocsr(), low, np.full(n, np.inf), Q=_first(n, n))


def boundary_control(side):
    """Steering a heated plate's temperature by that of its edge, as in the CONT problems."""
    bend, inner, h = differences(side, 2), sparse.eye_array(side - 2, side, k=1), 1 / (side - 1)
    A = -(sparse.kron(bend, inner) + sparse.kron(inner, bend)).tocsr()
    hump = np.linspace(0, 1, side) * np.linspace(-1, 0, side)
    is_inner = np.pad(np.ones((side - 2,) * 2, bool), 1).ravel()
    weights, wanted = np.where(is_inner, h * h, 0.01 * h), 3 + 5 * np.outer(hump, hump).ravel()
    heat, upper = np.full(A.shape[0], 20 * h * h), np.where(is_inner, 3.5, 10.0)
    Q = sparse.diags_array(weights, format="csr")
    return Program(-weights * wanted * is_inner, A, heat, heat, 0.0, upper, Q)


def docking(steps):
    """Bringing a mass to rest from far away with the least squared force, as in UBH1."""
    h, change = 1000 / steps, differences(steps + 1)
    mean = -abs(change) * h / 2
    A = sparse.block_array([[change, mean, None], [None, change, mean]], format="csr")
    lower = np.repeat([-np.inf, -np.inf, -1.0], steps + 1)
    upper, ends = -lower, [0, steps, steps + 1, 2 * steps + 1]
    lower[ends] = upper[ends] = [1000, 0, -10, 0]
    Q, zero = sparse.diags_array(2 * h * (np.arange(lower.size) > ends[-1])), np.zeros(2 * steps)
    return Program(np.zeros(lower.size), A, zero, zero, lower, upper, Q.tocsr())

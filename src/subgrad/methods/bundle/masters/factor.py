"""The active cuts of the master problem, and a Cholesky factor that is updated as they change.

The multipliers of a term sum to 1, so one of its active cuts, the *key*, is eliminated (as in
Ruszczyński 1986). Every other active cut is a *column*: its slope, less its key's, in the metric.
So there are at most about n columns, however many terms there are. With D the columns, and only
the variables that are off their bounds, RᵀR = DDᵀ + ridge.

Residuals come from the cuts themselves, so an inexact factor costs iterations and not accuracy.
"""

import math

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.memory import require_memory
from subgrad.methods.bundle.cuts import Cuts, add_slope
from subgrad.methods.bundle.metrics.base import DENSE_LIMIT, Metric, to_metric
from subgrad.methods.bundle.metrics.dilation import DILATION
from subgrad.methods.bundle.vectors import add_multiple, clear, dot, multiply
from subgrad.structs import Struct, Table, routine, subroutine

_RIDGE = 1e-14  # lets dependent cuts be active together, until the ratio test drops one
_KEY_IMBALANCE = 30.0  # a key this much steeper than a column would swamp their differences
_MOST_UPDATES = 100  # of the metric, between two factorisations
_LEAST_DOWNDATE = 1e-8  # of a squared diagonal entry; less has lost too many digits


class ActiveSet(Struct):
    cuts: Cuts
    metric: Metric
    terms: int  # 0 while the master problem has no objective
    size: int  # the number of columns
    key: Indices  # by term
    column: Indices  # the cut in each position
    home: Indices  # the row of `vectors` for each position; a permutation
    vectors: Table  # D, with the variables in `order`
    factor: Table  # R, upper triangular
    order: Indices  # the variables, with those off their bounds first
    place: Indices  # of each in `order`
    free: int  # how many those are
    residual: Array  # by position: by how much the cut exceeds its key, or 0, at the step
    has_residuals: bool
    version: int  # of the metric in D and R, or -1 if they must be computed afresh
    spare: Array  # a number for each position
    scratch: Array  # a number for each variable
    work: float  # multiplications, roughly

    def __init__(self, cuts: Cuts, metric: Metric) -> None:
        self.cuts, self.metric, self.column = cuts, metric, np.zeros(0, np.intp)
        self.free, self.scratch = len(cuts.slope), np.zeros(len(cuts.slope))
        self.order, self.place = np.arange(self.free), np.arange(self.free)
        self.key = np.zeros(len(cuts.rows.centre.terms), np.intp)

    def reserve(self, columns: int) -> None:
        n, column = len(self.order), np.zeros(columns, np.intp)
        require_memory(8.0 * columns * (n + columns), f"{columns:,} active cuts and rows")
        column[: self.size] = self.column[: self.size]
        self.column, self.home = column, np.arange(columns)
        self.spare, self.residual = np.zeros((2, columns))
        self.vectors = np.empty((0, n))  # frees the old ones first
        self.vectors, self.factor = np.empty((columns, n)), np.empty((columns, columns))
        self.version = -1

    def members(self) -> Indices:
        return np.concatenate([self.key[: self.terms], self.column[: self.size]])


@subroutine
def member(active: ActiveSet, a: int) -> int:
    """The keys and then the columns, for a below terms + size."""
    return active.key[a] if a < active.terms else active.column[a - active.terms]


@subroutine
def term_of(active: ActiveSet, cut: int) -> int:
    """Negative for the cut of a constraint."""
    return active.cuts.rows.group[active.cuts.row[cut]]


@subroutine
def solve_transposed(factor: Table, vector: Array) -> None:
    for a in range(len(vector)):
        vector[a] /= factor[a, a]
        add_multiple(vector[a + 1 :], -vector[a], factor[a][a + 1 : len(vector)])


@subroutine
def _rotate(top: Array, bottom: Array, sign: float) -> bool:
    """Zero bottom[0] against top[0]; a negative sign subtracts the square of `bottom`."""
    square = top[0] ** 2 + sign * bottom[0] ** 2
    if not square > _LEAST_DOWNDATE * top[0] ** 2:
        return False
    cosine, sine = top[0] / math.sqrt(square), bottom[0] / math.sqrt(square)
    for c in range(len(top)):
        above, below = top[c], bottom[c]
        top[c], bottom[c] = cosine * above + sign * sine * below, cosine * below - sine * above
    return True


@routine
def _extend(active: ActiveSet, k: int) -> None:
    """Extend D and R to position k."""
    cuts, cut, image, products = active.cuts, active.column[k], active.scratch, active.spare
    vectors, home, order = active.vectors, active.home, active.order
    vector = vectors[home[k]]
    clear(vector)
    add_slope(vector, 1.0, cuts, cut)
    if term_of(active, cut) >= 0:
        add_slope(vector, -1.0, cuts, active.key[term_of(active, cut)])
    to_metric(image, active.metric, vector)
    for i in range(len(vector)):
        vector[i] = image[order[i]]
    multiply(products, vectors, home[: k + 1], vector[: active.free])
    solve_transposed(active.factor, products[:k])
    square = max(products[k] - dot(products[:k], products), 0.0)
    products[k] = math.sqrt(square + _RIDGE * (dot(vector, vector) or 1.0))
    for a in range(k + 1):
        active.factor[a, k] = products[a]
    active.work += k * (active.free + k) + active.metric.basis.size


@routine
def refactor(active: ActiveSet) -> None:
    """Make each term's least steep cut its key, and compute D and R afresh."""
    norm = active.cuts.norm
    for a in range(active.size):
        cut = active.column[a]
        term = term_of(active, cut)
        if term >= 0 and norm[cut] < norm[active.key[term]]:
            active.column[a], active.key[term] = active.key[term], cut
    for a in range(active.size):
        _extend(active, a)
    active.version, active.has_residuals = active.metric.version, False


@routine
def follow_metric(active: ActiveSet) -> None:
    """Bring D and R up to date. After a dilation of many variables that is a change of rank one."""
    metric, k, row = active.metric, active.size, active.spare
    is_easy = len(metric.basis) > DENSE_LIMIT and active.version == metric.before
    if not is_easy or metric.version % _MOST_UPDATES < 2:
        refactor(active)
        return
    for a in range(k):
        vector = active.vectors[active.home[a]]
        product = dot(vector, metric.axis)
        for i in range(len(vector)):
            vector[i] = metric.resized * (vector[i] + (DILATION - 1.0) * product * metric.axis[i])
        row[a] = math.sqrt(1.0 - DILATION**2) * product
    for a in range(k):
        if not _rotate(active.factor[a][a:k], row[a:k], -1.0):
            refactor(active)
            return
        for c in range(a, k):
            active.factor[a, c] *= metric.resized
    active.version, active.has_residuals = metric.version, False
    active.work += k * (2 * len(metric.axis) + k)


@routine
def add_column(active: ActiveSet, cut: int) -> None:
    term, norm = term_of(active, cut), active.cuts.norm
    active.column[active.size], active.cuts.is_active[cut] = cut, 1
    active.size += 1
    if term >= 0 and norm[active.key[term]] > _KEY_IMBALANCE * norm[cut]:
        refactor(active)
    else:
        _extend(active, active.size - 1)


@routine
def remove_cut(active: ActiveSet, cut: int) -> None:
    """Make a cut inactive. A key is replaced by the first column of its term."""
    cuts, factor, home, k = active.cuts, active.factor, active.home, active.size
    term, first = term_of(active, cut), 0
    is_key = term >= 0 and active.key[term] == cut
    while term_of(active, active.column[first]) != term if is_key else active.column[first] != cut:
        first += 1
    if is_key:
        # Subtracting an earlier column from later ones leaves R triangular.
        active.key[term] = active.column[first]
        for a in range(first + 1, k):
            active.spare[a] = term_of(active, active.column[a]) == term
            if active.spare[a]:
                add_multiple(active.vectors[home[a]], -1.0, active.vectors[home[first]])
                active.residual[a] -= active.residual[first]
        for a in range(first + 1):
            add_multiple(factor[a][first + 1 :], -factor[a, first], active.spare[first + 1 : k])
        if cuts.norm[active.key[term]] > _KEY_IMBALANCE * cuts.norm[cut]:
            active.version = -1
    for a in range(k):
        row = factor[a][max(first, a - 1) : k]
        for c in range(len(row) - 1):
            row[c] = row[c + 1]
    for a in range(first, k - 1):
        active.column[a], home[a], home[a + 1] = active.column[a + 1], home[a + 1], home[a]
        active.residual[a] = active.residual[a + 1]
        _rotate(factor[a][a : k - 1], factor[a + 1][a : k - 1], 1.0)
    active.size, cuts.is_active[cut], cuts.multiplier[cut] = k - 1, 0, 0.0
    active.work += k * k


@routine
def switch_variable(active: ActiveSet, i: int) -> None:
    """Free variable i or hold it at a bound, with a rank-one change of R."""
    order, old = active.order, active.place[i]
    sign, new = (-1, active.free - 1) if old < active.free else (1, active.free)
    active.place[order[new]], active.place[i] = old, new
    order[old], order[new] = order[new], i
    active.free, active.has_residuals = active.free + sign, False
    if active.version != active.metric.version:
        return
    k, row = active.size, active.spare
    for a in range(k):
        vector = active.vectors[active.home[a]]
        row[a] = vector[old]
        vector[old], vector[new] = vector[new], row[a]
    for a in range(k):
        if row[a] != 0.0 and not _rotate(active.factor[a][a:k], row[a:k], 1.0 * sign):
            active.version = -1
            return
    active.work += k * k

"""Trickling down (Wets 1988): from a basis that was optimal for other limits, a few dual pivots.

A call of HiGHS costs several times as much as these, even if it takes no pivot. This only continues
from bases that HiGHS found, checks its answer from scratch, and gives up at any difficulty.

The program is min c·v under Av = 0 and limits on v, with A = [−W, I]. The inverse of a basis is a
product of *etas*: each is a column with a pivot, that eliminates it.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.compiled import helper, kernel
from subgrad.decompose.varying import VaryingMatrix

TOLERANCE = 1e-9
AT_LOWER, AT_UPPER, AT_ZERO, BASIC = range(4)
SOLVED, NO_PIVOT, GAVE_UP = range(3)
_LEAST_PIVOT, _ZERO, _ROUNDING = 1e-7, 1e-13, 1e-14
_MOST_UPDATES, _MOST_INVERSIONS = 50, 8  # pivots between inversions, and those in one solve
_ROOM = 8  # for the etas, in multiples of the matrix
# These allocate nothing, and so need not count references.
_routine: Any = partial(helper, _nrt=False)


class Pivots:
    """After `solve`, `point` is v = (y, Wy) and `reduced` its reduced costs."""

    def __init__(self, W: VaryingMatrix) -> None:
        (m, n), fixed = W.shape, W.fixed.tocoo()
        rows = np.concatenate([W.rows, fixed.row, np.arange(m)])
        columns = np.concatenate([W.columns, fixed.col, n + np.arange(m)])
        values = np.concatenate([np.zeros(len(W.rows)), -fixed.data, np.ones(m)])
        self._W, self._forms, self._places = W, [], []
        for kind in (sparse.csc_array, sparse.csr_array):
            form = kind((1.0 + np.arange(len(rows)), (rows, columns)), shape=(m, n + m))
            order = form.data.astype(np.intp) - 1
            self._forms.append(
                (*(a.astype(np.intp) for a in (form.indptr, form.indices)), values[order])
            )
            self._places.append(np.argsort(order)[: len(W.rows)])
        room = _ROOM * len(rows) + _MOST_UPDATES * m
        count = m + _MOST_UPDATES + 1
        self._forms.append((np.zeros(count + 1, np.intp), np.zeros(room, np.intp), np.zeros(room)))
        self._vectors, self._work = np.zeros((4, n + m)), np.zeros((7, n + m + 1), np.intp)
        self.point, self.reduced = self._vectors[:2]

    def solve(self, scenario: int, cost: Array, lower: Array, upper: Array, sides: Array) -> int:
        """`sides` says where each variable is, and is changed to the last basis."""
        if self._W.varies:
            for form, places in zip(self._forms[:2], self._places, strict=True):
                form[2][places] = -self._W.values[scenario]
        return _solve(tuple(self._forms), (cost, lower, upper), sides, self._vectors, self._work)


@_routine
def _forward(etas: Any, first: int, stop: int, x: Array) -> None:
    """Apply these etas to a column. Each has its pivot first."""
    starts, places, values = etas
    for k in range(first, stop):
        pivot = places[starts[k]]
        if x[pivot] != 0.0:
            x[pivot] = factor = x[pivot] / values[starts[k]]
            for e in range(starts[k] + 1, starts[k + 1]):
                x[places[e]] -= factor * values[e]


@_routine
def _backward(etas: Any, count: int, x: Array) -> None:
    """Apply the etas to a row."""
    starts, places, values = etas
    for k in range(count - 1, -1, -1):
        total = x[places[starts[k]]]
        for e in range(starts[k] + 1, starts[k + 1]):
            total -= x[places[e]] * values[e]
        x[places[starts[k]]] = total / values[starts[k]] if total != 0.0 else 0.0


@_routine
def _add(matrix: Any, line: int, factor: float, x: Array) -> None:
    starts, places, values = matrix
    for e in range(starts[line], starts[line + 1]):
        x[places[e]] += factor * values[e]


@_routine
def _append(etas: Any, k: int, pivot: int, x: Array, candidates: Indices) -> bool:
    """Make x, which is 0 but at the candidates, eta k, and clear it. False if that is unsound."""
    starts, places, values = etas
    end = starts[k]
    if end + len(candidates) >= len(places) or not abs(x[pivot]) > _LEAST_PIVOT:
        return False
    places[end], values[end], x[pivot] = pivot, x[pivot], 0.0
    for i in candidates:
        if abs(x[i]) > _ZERO:
            end += 1
            places[end], values[end] = i, x[i]
        x[i] = 0.0
    starts[k + 1] = end + 1
    return True


@_routine
def _peel(own: Any, other: Any, degree: Indices, crossing: Indices, lists: Any, found: int) -> int:
    """Take away each line with one entry left, and the line that crosses it there.

    `degree` and `crossing` count the entries left in the lines of `own` and `other`, and are
    negative for lines that are gone. The two lines go in the first two `lists`, from `found` on.
    """
    (lines, mates, waiting), count = lists, 0
    for line in range(len(degree)):
        waiting[count] = line
        count += degree[line] == 1
    while count:
        count -= 1
        line = waiting[count]
        if degree[line] == 1:
            e = own[0][line]
            while crossing[own[1][e]] < 0:
                e += 1
            mate = own[1][e]
            lines[found], mates[found], degree[line], crossing[mate] = line, mate, -1, -1
            found += 1
            for e in range(other[0][mate], other[0][mate + 1]):
                degree[other[1][e]] -= 1
                if degree[other[1][e]] == 1:
                    waiting[count] = other[1][e]
                    count += 1
    return found


@_routine
def _invert(by_column: Any, by_row: Any, etas: Any, sides: Array, work: Any, x: Array) -> int:
    """Make the etas, and give each row its basic variable. Their count, or -1 for a failure.

    The triangular parts come first and last, where their columns are their own etas.
    """
    m, n = len(x), len(sides) - len(x)
    basic, every, in_row, rows, columns = work[0, :m], work[1, :m], work[2, :m], work[3], work[4]
    in_column, nucleus = work[5, : n + m], work[6]
    for j in range(n + m):
        work[2, j], in_column[j] = 0, -1
    for j in range(n):
        if sides[j] == BASIC:
            in_column[j] = 0
            for i in by_column[1][by_column[0][j] : by_column[0][j + 1]]:
                in_row[i] += 1
                in_column[j] += sides[n + i] != BASIC
    for i in range(m):
        basic[i] = n + i
        in_row[i] = -1 if sides[n + i] == BASIC else in_row[i]
    front = _peel(by_row, by_column, in_row, in_column, (rows, columns, nucleus), 0)
    back = _peel(by_column, by_row, in_column, in_row, (columns, rows, nucleus), front)
    middle = front
    for j in range(n):
        nucleus[middle - front] = j
        middle += in_column[j] >= 0
    for k in range(back + middle - front):
        if front <= k < middle:
            j, pivot, candidates = nucleus[k - front], -1, every
            _add(by_column, j, 1.0, x)
            _forward(etas, front, k, x)
            for i in range(m):
                if in_row[i] >= 0 and (pivot < 0 or abs(x[i]) > abs(x[pivot])):
                    pivot = i
            if pivot < 0:
                return -1
            in_row[pivot] = -1
        else:
            place = k if k < front else back - 1 - (k - middle)
            j, pivot = columns[place], rows[place]
            candidates = by_column[1][by_column[0][j] : by_column[0][j + 1]]
            _add(by_column, j, 1.0, x)
        if not _append(etas, k, pivot, x, candidates):
            return -1
        basic[pivot] = j
    for i in range(m):
        if in_row[i] >= 0:
            return -1
    return back + middle - front


@_routine
def _price(
    by_row: Any, etas: Any, count: int, basic: Indices, cost: Array, reduced: Array, duals: Array
) -> None:
    """`duals` is left 0."""
    for i in range(len(basic)):
        duals[i] = cost[basic[i]]
    _backward(etas, count, duals)
    for j in range(len(cost)):
        reduced[j] = cost[j]
    for i in range(len(basic)):
        if duals[i] != 0.0:
            _add(by_row, i, -duals[i], reduced)
            duals[i] = 0.0


@_routine
def _is_optimal(by_row: Any, lower: Array, upper: Array, v: Array, reduced: Array) -> bool:
    """The conditions of optimality, which do not depend on how v and the duals were found."""
    is_met = True
    for j in range(len(v)):
        is_met &= (lower[j] - TOLERANCE <= v[j]) & (v[j] <= upper[j] + TOLERANCE)
        is_met &= (reduced[j] <= TOLERANCE) | (v[j] == lower[j])
        is_met &= (reduced[j] >= -TOLERANCE) | (v[j] == upper[j])
    starts, places, values = by_row
    for i in range(len(starts) - 1):
        total = size = 0.0
        for e in range(starts[i], starts[i + 1]):
            total += values[e] * v[places[e]]
            size += abs(values[e] * v[places[e]])
        is_met &= abs(total) <= TOLERANCE + _ROUNDING * size
    return is_met


@_routine
def _entering(row: Array, sign: float, reduced: Array, sides: Array, movable: Indices) -> int:
    """Harris's ratio test: the largest pivot of those that keep the duals within the tolerance."""
    longest, count = np.inf, 0
    for j in movable:
        towards = sign * row[j] if sides[j] == AT_LOWER else -sign * row[j]
        if (abs(towards) if sides[j] == AT_ZERO else towards) > _LEAST_PIVOT:
            slack = reduced[j] / (sign * row[j]) + 0.5 * TOLERANCE / abs(row[j])
            longest, movable[count] = min(longest, slack), j
            count += 1
    best = -1
    for j in movable[:count]:
        if reduced[j] / (sign * row[j]) <= longest and (best < 0 or abs(row[j]) > abs(row[best])):
            best = j
    return best


@_routine
def _trickle(matrices: Any, program: Any, sides: Array, vectors: Array, work: Any) -> int:
    (by_column, by_row, etas), (cost, lower, upper) = matrices, program
    m, size = len(by_row[0]) - 1, len(cost)
    v, reduced, x, row = vectors[0], vectors[1], vectors[2, :m], vectors[3]
    basic, every, movable = work[0, :m], work[1, :m], work[2]
    for j in range(size):
        work[1, j], vectors[2, j], row[j] = j, 0.0, 0.0
    for _ in range(_MOST_INVERSIONS):
        inverted = _invert(by_column, by_row, etas, sides, work, x)
        if inverted < 0:
            return GAVE_UP
        _price(by_row, etas, inverted, basic, cost, reduced, x)
        for j in range(size):
            if sides[j] != BASIC and abs(reduced[j]) > TOLERANCE:
                sides[j] = AT_LOWER if reduced[j] > 0.0 else AT_UPPER
            v[j] = lower[j] if sides[j] == AT_LOWER else upper[j] if sides[j] == AT_UPPER else 0.0
            if v[j] != 0.0:
                if not abs(v[j]) < np.inf:
                    return GAVE_UP
                _add(by_column, j, -v[j], x)
        _forward(etas, 0, inverted, x)
        for i in range(m):
            v[basic[i]], x[i] = x[i], 0.0

        for count in range(inverted, inverted + _MOST_UPDATES):
            pivot, worst = -1, TOLERANCE
            for i in range(m):
                excess = max(lower[basic[i]] - v[basic[i]], v[basic[i]] - upper[basic[i]])
                if excess > worst:
                    pivot, worst = i, excess
            if pivot < 0:
                if count > inverted:
                    _price(by_row, etas, count, basic, cost, reduced, x)
                if _is_optimal(by_row, lower, upper, v, reduced):
                    return SOLVED
                if count == inverted:
                    return GAVE_UP
                break
            leaving = basic[pivot]
            is_high = v[leaving] > upper[leaving]
            x[pivot] = 1.0
            _backward(etas, count, x)
            for i in range(m):
                if abs(x[i]) > _ZERO:
                    _add(by_row, i, x[i], row)
                x[i] = 0.0
            found = 0
            for j in range(size):
                if row[j] != 0.0 and sides[j] != BASIC and lower[j] < upper[j]:
                    movable[found] = j
                    found += 1
            entering = _entering(row, 1.0 if is_high else -1.0, reduced, sides, movable[:found])
            if entering < 0:
                return NO_PIVOT
            step = reduced[entering] / row[entering]
            step = max(step, 0.0) if is_high else min(step, 0.0)
            for j in range(size):
                reduced[j] -= step * row[j]
                row[j] = 0.0
            _add(by_column, entering, 1.0, x)
            _forward(etas, 0, count, x)
            limit = upper[leaving] if is_high else lower[leaving]
            move = (v[leaving] - limit) / x[pivot]
            for i in range(m):
                v[basic[i]] -= move * x[i]
            v[leaving], v[entering], reduced[entering] = limit, v[entering] + move, 0.0
            if not _append(etas, count, pivot, x, every):
                return GAVE_UP
            sides[leaving], sides[entering] = AT_UPPER if is_high else AT_LOWER, BASIC
            basic[pivot] = entering
    return GAVE_UP


_MATRICES = "UniTuple(Tuple((intp[::1], intp[::1], f8[::1])), 3)"


@kernel(f"intp({_MATRICES}, UniTuple(f8[::1], 3), i1[::1], f8[:, ::1], intp[:, ::1])")
def _solve(matrices: Any, program: Any, sides: Array, vectors: Array, work: Any) -> int:
    return _trickle(matrices, program, sides, vectors, work)

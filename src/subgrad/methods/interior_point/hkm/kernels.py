"""Algebra on block-diagonal matrices, each stored as its square blocks one after another.

Small blocks are handled by loops, and the others by SciPy's BLAS and LAPACK. Those read a block as
its transpose, so their upper triangle is our lower one.
"""

from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import types, uint64
from numba.extending import get_cython_function_address

from subgrad import uncompiled
from subgrad.arrays import Array, Indices
from subgrad.compiled import inlined, kernel

# Up to this order a loop is quicker than a library call.
_SMALL = 6
# Up to this order a Cholesky factorisation is a quick way to see that a block limits no step.
_QUICK_TEST = 40
_MOST_LANCZOS_STEPS, _BISECTIONS = 60, 24
# A gathered product takes as long as this many in BLAS; a call takes as long as so many of them.
_GATHER_COST, _CALL_COST = 12, 200
# A matrix is of rank one if it is this near to its first row's outer product.
_RANK_ONE = 1e-15
_NO, _TRANSPOSED, _UPPER = ord("N"), ord("T"), ord("U")
_GOLDEN_RATIO = 0.6180339887498949


def _routine(library: str, name: str, arguments: int) -> Any:
    """A Fortran routine, linked by name so that kernels which call it can be cached."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    if uncompiled.IS_ON:
        return uncompiled.foreign(address, arguments)
    add_symbol(f"subgrad_{name}", address)
    return types.ExternalFunction(f"subgrad_{name}", types.void(*[types.uintp] * arguments))


_dgemm = _routine("blas", "dgemm", 13)
_dpotrf, _dpotri = _routine("lapack", "dpotrf", 5), _routine("lapack", "dpotri", 5)
# Fortran takes letters and integers by address. They are the low bytes of an array's 8-byte cells.
_CELL, _CELLS = np.uint64(8), 4
_ONE_AND_ZERO = np.array([1.0, 0.0])


@inlined
def _address(array: Array, index: int) -> Any:
    return array.ctypes.data + _CELL * uint64(index)


@inlined
def _product(cells: Indices, n: int, inner: Any, how: int, a: Any, b: Any, out: Any) -> None:
    """Set the square at `out` to A B, or to A'B if `how` says so. B has `inner` rows."""
    cells[0], cells[1], cells[2], cells[3] = _NO, how, n, inner
    no, of_a = _address(cells, 0), _address(cells, 1)
    order, depth = _address(cells, 2), _address(cells, 3)
    one, zero = _address(_ONE_AND_ZERO, 0), _address(_ONE_AND_ZERO, 1)
    _dgemm(no, of_a, order, order, depth, one, b, order, a, order, zero, out, order)


@inlined
def _cholesky(cells: Indices, n: int, m: Array, at: int) -> bool:
    """Overwrite a block's lower triangle with its factor, if it is positive definite."""
    if n > 3 * _SMALL:
        cells[0], cells[1], cells[2] = _UPPER, n, 0
        order = _address(cells, 1)
        _dpotrf(_address(cells, 0), order, _address(m, at), order, _address(cells, 2))
        return cells[2] == 0 and m[at + n * n - 1] > 0
    for i in range(n):
        row = uint64(at + i * n)
        for j in range(uint64(i + 1)):
            other, total = uint64(at) + j * uint64(n), m[row + j]
            for k in range(j):
                total -= m[row + k] * m[other + k]
            if other == row and not total > 0:
                return False
            m[row + j] = np.sqrt(total) if other == row else total / m[other + j]
    return True


@kernel("b1(i8[::1], f8[::1])")
def factorise(orders: Indices, blocks: Array) -> bool:
    """Overwrite the lower triangles with Cholesky factors; say whether all of them exist."""
    cells, at = np.zeros(_CELLS, np.int64), 0
    for n in orders:
        if not _cholesky(cells, n, blocks, at):
            return False
        at += n * n
    return True


@kernel("void(i8[::1], f8[::1], f8[::1])")
def invert(orders: Indices, factors: Array, out: Array) -> None:
    """Given the Cholesky factors L, and a copy of them in `out`, set `out` to (L L')⁻¹."""
    cells, at = np.zeros(_CELLS, np.int64), 0
    for n in orders:
        if n > 3 * _SMALL:
            cells[0], cells[1] = _UPPER, n
            order = _address(cells, 1)
            _dpotri(_address(cells, 0), order, _address(out, at), order, _address(cells, 2))
        # The inverse X has L'X = L⁻¹, which gives its columns from the last to the first.
        for j in range(n - 1, -1, -1):
            pivot = factors[at + j * n + j]
            for i in range(n - 1, j - 1, -1):
                if n <= 3 * _SMALL:
                    total = 1 / pivot if i == j else 0.0
                    for k in range(j + 1, n):
                        total -= factors[uint64(at + k * n + j)] * out[uint64(at + i * n + k)]
                    out[uint64(at + i * n + j)] = total / pivot
                out[uint64(at + j * n + i)] = out[uint64(at + i * n + j)]
        at += n * n


@kernel("void(i8[::1], b1[::1], f8[::1], f8[::1], f8[::1])")
def multiply(orders: Indices, is_sparse: Array, left: Array, right: Array, out: Array) -> None:
    """Multiply block by block. `is_sparse` marks the blocks of `left` that are mostly zero."""
    cells, at = np.zeros(_CELLS, np.int64), 0
    for block, n in enumerate(orders):
        if n > _SMALL and not is_sparse[block]:
            _product(cells, n, n, _NO, _address(left, at), _address(right, at), _address(out, at))
        else:
            for i in range(n):
                row = uint64(at + i * n)
                for j in range(uint64(n)):
                    out[row + j] = 0.0
                for k in range(uint64(n)):
                    entry, other = left[row + k], uint64(at) + k * uint64(n)
                    if entry != 0.0:
                        for j in range(uint64(n)):
                            out[row + j] += entry * right[other + j]
        at += n * n


@kernel("void(i8[::1], f8[::1])")
def symmetrise(orders: Indices, blocks: Array) -> None:
    at = 0
    for n in orders:
        for i in range(n):
            for j in range(i):
                below, above = uint64(at + i * n + j), uint64(at + j * n + i)
                blocks[below] = blocks[above] = (blocks[below] + blocks[above]) / 2
        at += n * n


@inlined
def _top_ritz_value(diagonal: Array, beside: Array, count: int, earlier: float) -> float:
    """Bisect between the bounds that interlacing gives, counting by Sturm's sequence."""
    low = max(earlier, diagonal[count - 1])
    high = low + beside[count - 1]
    for _ in range(_BISECTIONS):
        middle, pivot = (low + high) / 2, 1.0
        for k in range(count):
            pivot = middle - diagonal[k] - beside[k] ** 2 / pivot
            if not pivot > 0:
                break
        low, high = (low, middle) if pivot > 0 else (middle, high)
    return high


@kernel("f8(i8[::1], f8[::1], f8[::1], f8[::1], f8, f8)")
def boundary_rate(
    orders: Indices, point: Array, factors: Array, change: Array, least: float, accuracy: float
) -> float:
    """Estimate one over the step along `change` to the boundary, but return at least `least`.

    That is the largest eigenvalue of -L⁻¹ change L⁻ᵀ, by Lanczos's method (Toh 2002).
    """
    largest = 0
    for n in orders:
        largest = max(largest, n)
    cells, trial = np.zeros(_CELLS, np.int64), np.empty(_QUICK_TEST**2)
    q, before, v, w = np.empty(largest), np.empty(largest), np.empty(largest), np.empty(largest)
    diagonal, beside = np.empty(_MOST_LANCZOS_STEPS), np.empty(_MOST_LANCZOS_STEPS + 1)
    rate, end = least, 0
    for order in orders:
        n, at, end = uint64(order), uint64(end), end + order * order
        if order <= _QUICK_TEST:
            for i in range(n * n):
                trial[i] = rate * point[at + i] + change[at + i]
            if _cholesky(cells, order, trial, 0):
                continue
        length, top, settled = 0.0, -np.inf, 0
        for i in range(n):
            w[i], q[i] = (i * i * _GOLDEN_RATIO + 0.1) % 1.0 - 0.5, 0.0
            length += w[i] * w[i]
        beside[0] = 0.0
        for step in range(min(order, _MOST_LANCZOS_STEPS)):
            scale = 1 / np.sqrt(length)
            for i in range(n):
                before[i], q[i], v[i], w[i] = q[i], scale * w[i], scale * w[i], 0.0
            for back in range(order):
                i = uint64(order - 1 - back)
                row = at + i * n
                v[i] = own = v[i] / factors[row + i]
                for j in range(i):
                    v[j] -= own * factors[row + j]
            for i in range(n):
                row, own = at + i * n, v[i]
                total = own * change[row + i]
                for j in range(i):
                    total += change[row + j] * v[j]
                    w[j] -= change[row + j] * own
                w[i] -= total
            overlap, length = 0.0, 0.0
            for i in range(n):
                row, total = at + i * n, w[i]
                for j in range(i):
                    total -= factors[row + j] * w[j]
                w[i] = total / factors[row + i]
                overlap += w[i] * q[i]
            for i in range(n):
                w[i] -= overlap * q[i] + beside[step] * before[i]
                length += w[i] * w[i]
            diagonal[step], beside[step + 1] = overlap, np.sqrt(length)
            earlier, top = top, _top_ritz_value(diagonal, beside, step + 1, top)
            allowed = accuracy * max(top, rate)
            settled = settled + 1 if top - earlier <= allowed else 0
            if settled == 3 or not beside[step + 1] > accuracy * allowed:
                break
        rate = max(rate, top)
    return rate


@kernel("void(i8[::1], i8[::1], i8[::1], f8[::1], i8[::1])")
def find_rank_ones(
    starts: Indices, rows: Indices, columns: Indices, values: Array, supports: Indices
) -> None:
    """For each sparse upper triangle, give its number of nonzero rows if its rank is one."""
    for matrix in range(supports.size):
        first, end = starts[matrix], starts[matrix + 1]
        count = int(np.sqrt(2.0 * (end - first)))
        is_outer, entry = count > 1 and count * (count + 1) == 2 * (end - first), first
        for i in range(first, first + count):
            for j in range(i, first + count if is_outer else i):
                product = values[i] * values[j] / values[first]
                is_outer &= (rows[entry] == columns[i]) & (columns[entry] == columns[j])
                is_outer &= abs(values[entry] - product) <= _RANK_ONE * abs(product)
                entry += 1
        supports[matrix] = count if is_outer else 0


@kernel(f"void({'i8[::1], ' * 7}{'f8[::1], ' * 3}f8[:, ::1])")
def add_schur_complement(
    orders: Indices,
    firsts: Indices,
    variables: Indices,
    supports: Indices,
    starts: Indices,
    rows: Indices,
    columns: Indices,
    values: Array,
    inverse: Array,
    dual: Array,
    out: Array,
) -> None:
    """Add <A_i, S⁻¹ A_j Y> to the lower triangle (Fujisawa, Kojima and Nakata 1997).

    Block k has the matrices `firsts[k]` to `firsts[k + 1]`, the fullest first. S⁻¹ A_j Y is kept
    as left' right, with a line for each nonzero row of A_j, or just one if A_j has rank one. It is
    multiplied out only if the later matrices have many entries.
    """
    largest = 0
    for order in orders:
        largest = max(largest, order)
    left, right, whole = np.empty(largest**2), np.empty(largest**2), np.empty(largest**2)
    lines, owners = np.zeros(largest, np.uint64), np.zeros(largest, np.int64)
    cells, end = np.zeros(_CELLS, np.int64), 0
    for block, order in enumerate(orders):
        n, at, end, last = uint64(order), uint64(end), end + order * order, firsts[block + 1]
        later = 0
        for own in range(firsts[block], last):
            later += supports[own] or starts[own + 1] - starts[own]
        for own in range(firsts[block], last):
            first, used = starts[own], uint64(0)
            stop = first + supports[own] if supports[own] else starts[own + 1]
            for entry in range(first, stop):
                p, q, value = uint64(rows[entry]), uint64(columns[entry]), values[entry]
                for _ in range(1 if supports[own] or p == q else 2):
                    if owners[p] != own + 1:
                        owners[p], lines[p] = own + 1, used
                        for b in range(n):
                            left[used + b], right[used + b] = inverse[at + p * n + b], 0.0
                        used += n
                    line = lines[p]
                    for b in range(n):
                        right[line + b] += value * dual[at + q * n + b]
                    if supports[own] and entry > first:
                        share = value / values[first]
                        for b in range(n):
                            left[b] += share * inverse[at + q * n + b]
                    p, q = q, p
            count = np.int64(used // n)
            is_whole = count > 2 and _GATHER_COST * later > order**2 and count * later > _CALL_COST
            if is_whole:
                factors = _address(left, 0), _address(right, 0)
                _product(cells, order, count, _TRANSPOSED, *factors, _address(whole, 0))
            for other in range(uint64(own), uint64(last)):
                total, head = 0.0, uint64(starts[other])
                if supports[other]:
                    for r in range(uint64(count)):
                        line, of_left, of_right = r * n, 0.0, 0.0
                        for entry in range(head, head + uint64(supports[other])):
                            of_left += values[entry] * left[line + uint64(columns[entry])]
                            of_right += values[entry] * right[line + uint64(columns[entry])]
                        total += of_left * of_right / values[head]
                else:
                    for entry in range(head, uint64(starts[other + uint64(1)])):
                        p, q, both, line = uint64(rows[entry]), uint64(columns[entry]), 0.0, used
                        if is_whole:
                            both, line = whole[p * n + q] + whole[q * n + p], uint64(0)
                        while line:
                            line -= n
                            both += left[line + p] * right[line + q]
                            both += left[line + q] * right[line + p]
                        total += values[entry] * (both / 2 if p == q else both)
                i, j = variables[own], variables[other]
                out[uint64(max(i, j)), uint64(min(i, j))] += total
            later -= stop - first

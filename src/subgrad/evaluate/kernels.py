"""The interpreter: it runs a table of instructions over a tape of values, and back.

The tape holds x, then the arguments and outputs of the atoms, then the rows. The backward pass
fills a second tape with the derivative of the weighted rows by each entry, which gives Jᵀw
without forming J.
"""

from typing import Any

from numba import types

from subgrad.arrays import Array
from subgrad.compiled import inlined, kernel
from subgrad.evaluate.pointers import DOUBLES, caller, columns_at, doubles_at, longs_at

# An instruction writes ROWS entries of the tape from TARGET on, and reads WIDTH from SOURCE on.
KIND, TARGET, ROWS, SOURCE, WIDTH, DATA, FIRST, SECOND, THIRD = range(9)
FIELDS = 9

# The kinds, and the arrays whose addresses they hold from DATA on:
CONSTANT = 0  # the values
DENSE = 1  # adds to the tape: the matrix, row scales
SPARSE = 2  # adds: CSR data, row scales, row starts, columns
DIAGONAL = 3  # adds: (nothing), row scales
ATOM = 4  # slopes, parameters, the kernel
ORACLE = 5  # a dense Jacobian, row scales of 1, the compiled oracle
HOST = 6  # slopes, which Python wrote along with the value

_PLUGIN_ARGUMENTS = (types.int64, DOUBLES, types.int64, DOUBLES, DOUBLES)
ATOM_SIGNATURE = types.void(*_PLUGIN_ARGUMENTS, DOUBLES)
ORACLE_SIGNATURE = types.int64(*_PLUGIN_ARGUMENTS)  # returns 0 on failure
_call_atom = caller(ATOM_SIGNATURE)
_call_oracle = caller(ORACLE_SIGNATURE)


@inlined
def _dense_product(rows: int, width: int, data: int, scale: Any, z: Any, out: Any) -> None:
    # One row from each quarter of the matrix: they share each load of z, and four long streams
    # suit the processor's prefetcher better than four neighbouring rows do.
    quarter = rows // 4 if width >= 8 else 0
    stride, gap = 8 * width, 8 * width * quarter
    for i in range(quarter):
        a, b = doubles_at(data + i * stride), doubles_at(data + i * stride + gap)
        c, d = doubles_at(data + i * stride + 2 * gap), doubles_at(data + i * stride + 3 * gap)
        sum_a = sum_b = sum_c = sum_d = 0.0
        for j in range(width):
            sum_a += a[j] * z[j]
            sum_b += b[j] * z[j]
            sum_c += c[j] * z[j]
            sum_d += d[j] * z[j]
        out[i] += scale[i] * sum_a
        out[i + quarter] += scale[i + quarter] * sum_b
        out[i + 2 * quarter] += scale[i + 2 * quarter] * sum_c
        out[i + 3 * quarter] += scale[i + 3 * quarter] * sum_d
    for i in range(4 * quarter, rows):
        row = doubles_at(data + i * stride)
        total = 0.0
        for j in range(width):
            total += row[j] * z[j]
        out[i] += scale[i] * total


@inlined
def _dense_transposed(rows: int, width: int, data: int, scale: Any, w: Any, out: Any) -> None:
    # With few weights other than zero, it pays to read only their rows.
    weighted = 0
    for i in range(rows):
        weighted += w[i] != 0
    quarter = rows // 4 if 2 * weighted > rows else 0
    stride, gap = 8 * width, 8 * width * quarter
    # The forward pass left the end of a small matrix in the cache, so start there.
    is_small = gap < 2**20
    for back in range(quarter):
        i = quarter - 1 - back if is_small else back
        a, b = doubles_at(data + i * stride), doubles_at(data + i * stride + gap)
        c, d = doubles_at(data + i * stride + 2 * gap), doubles_at(data + i * stride + 3 * gap)
        wa, wb = scale[i] * w[i], scale[i + quarter] * w[i + quarter]
        wc = scale[i + 2 * quarter] * w[i + 2 * quarter]
        wd = scale[i + 3 * quarter] * w[i + 3 * quarter]
        for j in range(width):
            out[j] += wa * a[j] + wb * b[j] + wc * c[j] + wd * d[j]
    for i in range(4 * quarter, rows):
        if w[i] != 0:
            row, weight = doubles_at(data + i * stride), scale[i] * w[i]
            for j in range(width):
                out[j] += weight * row[j]


@kernel("int64(int64, int64, int64, int64)")
def run_forward(table: int, tape: int, first: int, stop: int) -> int:
    """Run instructions first..stop-1. Returns -1, or the instruction whose oracle failed."""
    for index in range(first, stop):
        op = longs_at(table + 8 * FIELDS * index)
        kind, rows, width = op[KIND], op[ROWS], op[WIDTH]
        out, z = doubles_at(tape + 8 * op[TARGET]), doubles_at(tape + 8 * op[SOURCE])
        data, scale = doubles_at(op[DATA]), doubles_at(op[FIRST])
        if kind == CONSTANT:
            for i in range(rows):
                out[i] = data[i]
        elif kind == SPARSE:
            starts, columns = longs_at(op[SECOND]), columns_at(op[THIRD])
            for i in range(rows):
                total = 0.0
                entry = starts[i]
                while entry < starts[i + 1]:
                    total += data[entry] * z[columns[entry]]
                    entry += 1
                out[i] += scale[i] * total
        elif kind == ATOM:
            _call_atom(op[SECOND], (width, z, rows, out, data, doubles_at(op[FIRST])))
        elif kind == DENSE:
            _dense_product(rows, width, op[DATA], scale, z, out)
        elif kind == DIAGONAL:
            for i in range(rows):
                out[i] += scale[i] * z[i]
        elif kind == ORACLE and _call_oracle(op[SECOND], (width, z, rows, out, data)) == 0:
            return index
    return -1


@kernel("void(int64, int64, int64, int64, int64)")
def run_backward(table: int, adjoint: int, first: int, stop: int, cleared: int) -> None:
    """Zero the first `cleared` adjoints, then run instructions stop-1..first transposed."""
    stale = doubles_at(adjoint)
    for i in range(cleared):
        stale[i] = 0.0
    for back in range(stop - first):
        op = longs_at(table + 8 * FIELDS * (stop - 1 - back))
        kind, rows, width = op[KIND], op[ROWS], op[WIDTH]
        w, out = doubles_at(adjoint + 8 * op[TARGET]), doubles_at(adjoint + 8 * op[SOURCE])
        data, scale = doubles_at(op[DATA]), doubles_at(op[FIRST])
        if kind == SPARSE:
            starts, columns = longs_at(op[SECOND]), columns_at(op[THIRD])
            for i in range(rows):
                if w[i] != 0:
                    weight = scale[i] * w[i]
                    for entry in range(starts[i], starts[i + 1]):
                        out[columns[entry]] += weight * data[entry]
        elif kind == DIAGONAL:
            for i in range(rows):
                out[i] += scale[i] * w[i]
        elif kind in (DENSE, ORACLE):
            _dense_transposed(rows, width, op[DATA], scale, w, out)
        elif kind != CONSTANT:
            # A zero weight must not meet an infinite slope.
            if rows == 1:
                weight = w[0]
                for j in range(width if weight != 0 else 0):
                    out[j] = weight * data[j]
            else:
                for piece in range(width // rows):
                    base = piece * rows
                    for i in range(rows):
                        out[base + i] = w[i] * data[base + i] if w[i] != 0 else 0.0


def address(array: Array | Any) -> int:
    """Where a contiguous array starts."""
    return int(array.ctypes.data)

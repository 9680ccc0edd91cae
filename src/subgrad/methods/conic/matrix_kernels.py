"""Products with CSR matrices and dense panels. Each adds to its output.

Transposed products skip the rows whose weight is zero, which is most of them on tall data.
Unsigned indices spare Numba its test for negative ones.
"""

from numba import uint64

from subgrad.arrays import Array, Indices
from subgrad.compiled import kernel

# A CSR matrix is (indptr, indices, data). A panel is (targets, sources, scales, matrix):
# row targets[k] holds scales[k] * matrix[sources[k]].
_CSR = "i8[::1], u4[::1], f8[::1]"
_PANEL = "i8[::1], i8[::1], f8[::1], Array(f8, 2, 'C', readonly=True)"


@kernel(f"void({_CSR}, f8[::1], f8[::1], b1)")
def csr_times(
    indptr: Indices, indices: Array, data: Array, x: Array, out: Array, squared: bool
) -> None:
    for i in range(len(out)):
        total = 0.0
        for k in range(uint64(indptr[i]), uint64(indptr[i + 1])):
            entry = data[k]
            total += (entry * entry if squared else entry) * x[indices[k]]
        out[i] += total


@kernel(f"void({_CSR}, f8[::1], f8[::1], b1)")
def csr_transposed(
    indptr: Indices, indices: Array, data: Array, y: Array, out: Array, squared: bool
) -> None:
    for i in range(len(y)):
        weight = y[i]
        if weight != 0.0:
            for k in range(uint64(indptr[i]), uint64(indptr[i + 1])):
                entry = data[k]
                out[indices[k]] += (entry * entry if squared else entry) * weight


@kernel(f"void({_CSR}, f8[::1], f8[::1], f8[::1])")
def csr_gram_times(
    indptr: Indices, indices: Array, data: Array, weights: Array, x: Array, out: Array
) -> None:
    """Add weights[i] a a'x for each row a, which is read from memory once."""
    for i in range(len(weights)):
        first, end = uint64(indptr[i]), uint64(indptr[i + 1])
        total = 0.0
        for k in range(first, end):
            total += data[k] * x[indices[k]]
        total *= weights[i]
        for k in range(first, end):
            out[indices[k]] += data[k] * total


@kernel(f"void({_CSR}, i8[::1], f8[::1], f8[:, ::1])")
def csr_gram(
    indptr: Indices, indices: Array, data: Array, rows: Indices, weights: Array, out: Array
) -> None:
    """Add weights[i] a a' for each listed row a to the lower triangle; indices are sorted."""
    for i in rows:
        for k in range(indptr[i], indptr[i + 1]):
            line = out[indices[k]]
            factor = weights[i] * data[k]
            for other in range(indptr[i], k + 1):
                line[indices[other]] += factor * data[other]


@kernel(f"void({_CSR}, i8[::1], i8[::1], f8[::1], f8[:, ::1])")
def csr_gather(
    indptr: Indices,
    indices: Array,
    data: Array,
    rows: Indices,
    places: Indices,
    factors: Array,
    out: Array,
) -> None:
    """Add factors[k] times row rows[k] to out[places[k]]."""
    for r in range(len(rows)):
        line = out[places[r]]
        for k in range(indptr[rows[r]], indptr[rows[r] + 1]):
            line[indices[k]] += factors[r] * data[k]


@kernel(f"void({_PANEL}, f8[::1], f8[::1], b1)")
def panel_times(
    targets: Indices,
    sources: Indices,
    scales: Array,
    matrix: Array,
    x: Array,
    out: Array,
    squared: bool,
) -> None:
    # Four rows from far apart share each load of x, and keep the processor's prefetcher busy.
    quarter = 0 if squared else len(targets) // 4
    for k in range(quarter):
        rows = k, k + quarter, k + 2 * quarter, k + 3 * quarter
        a, b, c, d = sources[rows[0]], sources[rows[1]], sources[rows[2]], sources[rows[3]]
        sum_a = sum_b = sum_c = sum_d = 0.0
        for j in range(len(x)):
            sum_a += matrix[a, j] * x[j]
            sum_b += matrix[b, j] * x[j]
            sum_c += matrix[c, j] * x[j]
            sum_d += matrix[d, j] * x[j]
        out[targets[rows[0]]] += scales[rows[0]] * sum_a
        out[targets[rows[1]]] += scales[rows[1]] * sum_b
        out[targets[rows[2]]] += scales[rows[2]] * sum_c
        out[targets[rows[3]]] += scales[rows[3]] * sum_d
    for k in range(4 * quarter, len(targets)):
        source = sources[k]
        total = 0.0
        if squared:
            for j in range(len(x)):
                total += matrix[source, j] * matrix[source, j] * x[j]
            total *= scales[k]
        else:
            for j in range(len(x)):
                total += matrix[source, j] * x[j]
        out[targets[k]] += scales[k] * total


@kernel(f"void({_PANEL}, f8[::1], f8[::1], b1)")
def panel_transposed(
    targets: Indices,
    sources: Indices,
    scales: Array,
    matrix: Array,
    y: Array,
    out: Array,
    squared: bool,
) -> None:
    for k in range(len(targets)):
        weight = scales[k] * y[targets[k]]
        if weight != 0.0:
            source = sources[k]
            if squared:
                weight *= scales[k]
            for j in range(len(out)):
                entry = matrix[source, j]
                out[j] += (entry * entry if squared else entry) * weight


@kernel("void(i8[::1], f8[::1], Array(f8, 2, 'C', readonly=True), i8[::1], f8[:, ::1], i8)")
def panel_gather(
    sources: Indices, factors: Array, matrix: Array, places: Indices, out: Array, start: int
) -> None:
    """Add factors[k] times matrix[sources[k]] to out[places[k], start:]."""
    for k in range(len(sources)):
        line = out[places[k], start:]
        source = sources[k]
        factor = factors[k]
        for j in range(matrix.shape[1]):
            line[j] += factor * matrix[source, j]

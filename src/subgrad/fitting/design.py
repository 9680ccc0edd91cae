"""The rows of a fit as inference sees them: in chunks, centred, and in a basis of full rank."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.fitting.observations import Observations
from subgrad.fitting.weights import check_height
from subgrad.model.deferred import is_dask

_SLAB_ENTRIES = 2**22
# A direction is lost below this share of the largest eigenvalue of the scaled X'X.
_RANK = 1e-13
# A column takes part in a lost direction from this share of the largest part.
_INVOLVED = 1e-7
_NAMES_SHOWN = 12


class Chunk(NamedTuple):
    """Rows of positive weight. `A` is X less the design's origin, after a column of ones if any."""

    number: int
    A: Any
    y: Array
    weights: Array  # with a mean of 1 over all rows
    labels: Any  # of the clusters, or None

    def gram(self, factors: Array) -> Array:
        product = self.A.T @ (sparse.diags_array(factors) @ self.A)
        return product.toarray() if sparse.issparse(product) else product


class Design:
    """A point here is the intercept at the `origin`, if there is one, and then the coefficients."""

    def __init__(self, data: Observations, fit_intercept: bool, cluster: Any) -> None:
        self.data, self.height = data, data.X.shape[0]
        self._labels = None if cluster is None else _aligned(cluster, data.X)
        self._origin = None
        self.to_user = np.eye(data.X.shape[1] + fit_intercept)
        if fit_intercept:
            # Measured from one of the rows, a column such as a time stamp loses no digits in X'X.
            first = data.X[:1].compute() if is_dask(data.X) else data.X[:1]
            self._origin = np.zeros(first.shape[1]) if sparse.issparse(first) else first[0]
            self.to_user[0, 1:] = -self._origin

    def points(self, coef: Array) -> Array:
        """From rows of the user's intercept and coefficients."""
        return linalg.solve_triangular(self.to_user, coef.T).T

    def each(self, function: Callable[[Chunk], Any]) -> Iterator[Any]:
        """One pass: the function's value on each chunk, worked out where the chunk is."""
        X, scale = self.data.X, self.height / self.data.total_weight
        arrays: tuple[Any, ...] = X, self.data.y, self.data.weights, self._labels
        task = partial(_visit, function, self._origin, scale)
        if not is_dask(X):
            step = self.height if sparse.issparse(X) else 1 + _SLAB_ENTRIES // X.shape[1]
            return (
                task(start, *(a[start : start + step] if np.ndim(a) else a for a in arrays))
                for start in range(0, self.height, step)
            )
        import dask

        from subgrad.model.chunked.arrays import streamed

        blocks = [
            a.to_delayed(optimize_graph=False).ravel() if is_dask(a) else [a] * X.numblocks[0]
            for a in arrays
        ]
        lazy = dask.delayed(task, name="inference", pure=False, traverse=False)
        rows = enumerate(zip(*blocks, strict=True))
        return iter(streamed([lazy(k, *row) for k, row in rows if X.chunks[0][k]]))

    def basis(self, gram: Array, equalities: Array, names: Sequence[str]) -> Array:
        """Directions that keep the `equalities`, and are orthonormal under `gram`."""
        norms = np.sqrt(gram.diagonal())
        norms[norms == 0] = 1.0
        free = np.eye(len(gram))
        if len(equalities):
            rows = equalities / norms
            free = linalg.null_space(rows / np.maximum(np.abs(rows).max(1, keepdims=True), 1e-300))
            free[np.abs(free).max(axis=1, initial=0.0) < 1e-12] = 0.0
        free /= norms[:, None]
        values, vectors = linalg.eigh(free.T @ gram @ free)
        if (is_lost := values <= _RANK * values.max(initial=0.0)).any():
            lost = np.abs(self.to_user @ free @ vectors[:, is_lost]) * norms[:, None]
            involved = np.flatnonzero((lost > _INVOLVED * lost.max(axis=0)).any(axis=1))
            count = int(is_lost.sum())
            raise ModelError(
                f"The design has rank {len(values) - count} for {len(values)} coefficients, so "
                f"those of {listed([names[k] for k in involved.tolist()])} are not determined: "
                f"a combination of these columns is 0 in every row. Leave out {count} of them."
            )
        return free @ vectors / np.sqrt(values)


def listed(names: Sequence[str] | np.ndarray) -> str:
    more = len(names) - _NAMES_SHOWN
    shown = ", ".join(repr(str(name)) for name in names[:_NAMES_SHOWN])
    return shown + f" and {more} more" * (more > 0)


def cluster_codes(labels: Any) -> tuple[Any, Any]:
    """The sorted labels, and each row's position among them."""
    try:
        distinct, codes = np.unique(labels, return_inverse=True)
        if not (distinct != distinct).any() and distinct[:1].tolist() != [None]:
            return distinct, codes
    except TypeError:
        pass
    raise ModelError("cluster has a missing label, or labels of several types. Give each row one.")


def _aligned(cluster: Any, X: Any) -> Any:
    """A label for each row of X, in its chunks."""
    if isinstance(cluster, str):
        raise ModelError(
            f"cluster is a label for each row, such as frame[{cluster!r}], not a name."
        )
    if not (is_dask(X) and is_dask(cluster)):
        cluster = np.asarray(cluster.compute() if is_dask(cluster) else cluster)
    else:
        from subgrad.model.chunked.arrays import as_dask_array

        cluster = as_dask_array(cluster, "cluster", is_numeric=False)
        if np.isnan(cluster.shape).any():
            cluster = cluster.copy().compute_chunk_sizes()
    check_height("cluster", cluster.shape, X.shape[0])
    if not is_dask(X):
        return cluster_codes(cluster)[1]
    import dask.array as da

    return (
        cluster.rechunk(X.chunks[:1]) if is_dask(cluster) else da.from_array(cluster, X.chunks[:1])
    )


def _visit(
    function: Callable[[Chunk], Any], origin: Array | None, scale: float, number: int, *arrays: Any
) -> Any:
    X, y, weights, labels = arrays
    X = sparse.csr_array(X) if sparse.issparse(X) else np.asarray(X)
    weights = np.broadcast_to(weights * scale, len(y))
    if not (kept := weights > 0).all():
        X, y, weights = X[kept], y[kept], weights[kept]
        labels = None if labels is None else labels[kept]
    if origin is not None and sparse.issparse(X):
        X = sparse.hstack([np.ones((len(y), 1)), X], format="csr")
    elif origin is not None:
        X = np.column_stack([np.ones(len(y)), X - origin])
    return function(Chunk(number, X, y, weights, labels))

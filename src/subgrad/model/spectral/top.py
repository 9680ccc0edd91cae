"""A pencil's largest eigenvalue: by LAPACK if it is small or dense, else by Lanczos."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import eigh
from scipy.linalg.lapack import dsyevr

from subgrad.arrays import Array
from subgrad.model.spectral.pencil import Pencil

if TYPE_CHECKING:
    from subgrad.model.spectral.lanczos import Lanczos

_SMALL_ORDER = 200
_DENSE_SHARE = 0.25
# Relative to the matrix's norm.
_ACCURACY, _SAFE_ACCURACY = 1e-10, 1e-13
_MOST_STEPS = 60_000
# A warm start alone may be an eigenvector that is no longer the top one.
_NOISE = 0.1


def is_large_and_sparse(pencil: Pencil) -> bool:
    """Whether the matrix is kept sparse."""
    return pencil.order > _SMALL_ORDER and pencil.density < _DENSE_SHARE


def safe_top_value(pencil: Pencil, entries: Array) -> float:
    """The largest eigenvalue; of a large sparse matrix, a close bound from above."""
    if not np.isfinite(entries).all():
        return np.nan
    if not is_large_and_sparse(pencil):
        return _dense_top(pencil.to_dense(entries))[0]
    start = np.random.default_rng(0).standard_normal(pencil.order)
    for run in lanczos_stages(pencil, entries, start):
        bound = run.upper_bound()
        if bound - run.value <= _SAFE_ACCURACY * run.norm:
            break
    return bound


def lanczos_stages(pencil: Pencil, entries: Array, start: Array) -> Iterator["Lanczos"]:
    """One Lanczos run, after more and more steps."""
    # Imported late, so that only models with a large block load the kernels.
    from subgrad.model.spectral.lanczos import Lanczos

    run = Lanczos(pencil.to_sparse(entries), start)
    while not run.exhausted and run.steps < _MOST_STEPS:
        run.extend()
        yield run


class TopEigenpair:
    """The top eigenvalue and eigenvector along a sequence of points, each warming the next."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._vector = np.zeros(pencil.order)
        self._generator = np.random.default_rng(1)

    def __call__(self, entries: Array) -> tuple[float, Array]:
        pencil = self._pencil
        if not np.isfinite(entries).all():
            return np.nan, np.full(pencil.order, np.nan)
        if not is_large_and_sparse(pencil):
            return _dense_top(pencil.to_dense(entries))
        noise = self._generator.normal(scale=_NOISE / np.sqrt(pencil.order), size=pencil.order)
        for run in lanczos_stages(pencil, entries, self._vector + noise):
            if run.residual <= _ACCURACY * run.norm:
                break
        self._vector = run.vector()
        return run.value, self._vector


def _dense_top(matrix: Array) -> tuple[float, Array]:
    order = len(matrix)
    values, vectors, found, _, failed = dsyevr(matrix.T, range="I", il=order, iu=order)
    if found == 1 and not failed:
        return float(values[0]), vectors[:, 0]
    # The subset solver can come back empty from a tight cluster.
    values, vectors = eigh(matrix, driver="ev")
    return float(values[-1]), vectors[:, -1]

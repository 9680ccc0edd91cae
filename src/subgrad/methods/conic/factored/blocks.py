"""Bringing the diagonal blocks of a pencil to one scale."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.model.spectral.pencil import Pencil

_ROUNDS = 8


def equilibrated(pencil: Pencil, ends: Sequence[int]) -> tuple[Array, Pencil]:
    """Return a scale for each block, and the pencil with its blocks divided by them.

    In the result, a variable has coefficients of similar sizes in all the blocks that it enters.
    """
    block = np.searchsorted(ends, pencil.rows, side="right")
    entries = sparse.hstack([pencil.coefficients, pencil.constant[:, None]], format="coo")
    entries.eliminate_zeros()
    owner, column, logs = block[entries.row], entries.col, np.log2(np.abs(entries.data))
    of_block = np.zeros(len(ends))
    for _ in range(_ROUNDS * (len(ends) > 1)):
        of_column = _means(column, logs - of_block[owner], entries.shape[1])
        of_block = _means(owner, logs - of_column[column], len(ends))
    scales = np.exp2(np.round(of_block))
    coefficients = sparse.csr_array(pencil.coefficients / scales[block, None])
    return scales, replace(
        pencil, constant=pencil.constant / scales[block], coefficients=coefficients
    )


def _means(groups: Array, values: Array, count: int) -> Array:
    return np.bincount(groups, values, count) / np.maximum(np.bincount(groups, minlength=count), 1)

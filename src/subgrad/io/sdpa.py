"""Semidefinite programs in the SDPA sparse format."""

import os

import numpy as np
from scipy import sparse

from subgrad.io.limits import MAX_SDPA_LINE_BYTES
from subgrad.io.sdpa_text import SdpaData, parse_sdpa
from subgrad.io.source import source_name
from subgrad.io.text import read_text
from subgrad.model.atoms.eigenvalue import LambdaMax
from subgrad.model.constraint import Constraint
from subgrad.model.spectral.pencil import Pencil
from subgrad.model.variable import Variable
from subgrad.solve.problem import Problem


def read_sdpa(path: str | os.PathLike[str]) -> Problem:
    """Read a semidefinite program in the SDPA sparse format (``.dat-s``).

    Parameters
    ----------
    path : path-like
        The file, which may be compressed with gzip, bzip2 or xz; ``"-"`` is standard input.

    Returns
    -------
    Problem
        Minimise ``c @ x`` with ``sum(x[i] * F[i + 1]) - F[0]`` positive semidefinite. It has one
        constraint for each block, in order: ``lambda_max(...) <= 0`` of the negated block, or
        linear rows for a diagonal block.

    Raises
    ------
    ValueError
        If the file is malformed, with the line number; if it has integer variables; or if it
        declares more than 10,000,000 variables, 100,000 blocks or 10,000,000 rows in all.
    """
    text, _ = read_text(path, MAX_SDPA_LINE_BYTES)
    data = parse_sdpa(text, source_name(path))
    x = Variable(data.cost.size)
    starts = np.searchsorted(data.block, np.arange(len(data.sizes) + 1))
    constraints = [
        _block_constraint(data, slice(starts[k], starts[k + 1]), size, x)
        for k, size in enumerate(data.sizes)
    ]
    return Problem(x @ data.cost, constraints)


def _block_constraint(data: SdpaData, part: slice, size: int, x: Variable) -> Constraint:
    matrix, row, column = data.matrix[part], data.row[part], data.column[part]
    fixed = matrix == 0
    value = np.where(fixed, data.value[part], -data.value[part])
    if size <= 1:
        offset = np.bincount(row[fixed], value[fixed], abs(size))
        entries = (value[~fixed], (row[~fixed], matrix[~fixed] - 1))
        return sparse.csr_array(entries, shape=(abs(size), x.size)) @ x + offset <= 0
    # A block gets only the variables that it uses, so that many small blocks stay cheap.
    used = np.unique(matrix[~fixed]) if not fixed.all() else np.ones(1, dtype=int)
    renumbered = np.searchsorted(used, matrix, side="right")
    pencil = Pencil.from_entries(size, used.size, renumbered, row, column, value)
    return LambdaMax(pencil, x if used.size == x.size else x[used - 1]).expression() <= 0

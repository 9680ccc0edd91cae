"""What the domains of atoms such as `sqrt` mean for a model.

As in CVXPY, a domain also binds the entries that get no weight, and zero times infinity is zero.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.stacking import entries_by_source
from subgrad.model.block import Block
from subgrad.model.constraint import Constraint
from subgrad.model.expression import Expression
from subgrad.model.graph import sources
from subgrad.model.variable import Variable

# A bound that is a quotient is moved inwards by this share, or rounding could leave the domain.
_INWARDS = 4e-16


def unweighted_domains(
    expressions: Sequence[Expression], atoms: Sequence[Atom]
) -> Iterator[Constraint]:
    """The domains of the entries that none of `expressions` uses, as constraints."""
    unused = {atom: np.ones(atom.size, bool) for atom in atoms if atom.binds_unused_entries}
    for expression in expressions if unused else ():
        for block in expression.blocks:
            if block.source in unused:
                _, columns, values = block.triplets()
                unused[block.source][columns[values != 0]] = False
    for atom, is_unused in unused.items():
        if (domain := atom.domain()) is not None and is_unused.any():
            rows = np.flatnonzero(is_unused)
            yield Constraint(-domain.taken(rows, rows.shape), False, f"the domain of {atom}")


def has_risky_zeros(block: Block) -> bool:
    """Whether the block multiplies by zero an atom that is not finite everywhere."""
    if not isinstance(block.source, Atom) or block.source.domain() is None:
        return False
    entries = block.matrix.data if isinstance(block.matrix, sparse.csr_array) else block.matrix
    return not (np.all(block.scale) and (entries is None or entries.all()))


def closed_domains(atoms: Sequence[Atom]) -> dict[Atom, Expression]:
    """The domains that are affine in the variables, of the atoms that are finite on their edge."""
    domains = ((atom, atom.domain()) for atom in atoms if atom.is_finite_on_edge)
    return {atom: e for atom, e in domains if e is not None and has_no_atoms(e)}


def confine(variable: Variable, domains: Sequence[Expression]) -> None:
    """Make bounds of the domains that limit one entry, so that methods that project stay inside."""
    lower, upper = np.full(variable.size, -np.inf), np.full(variable.size, np.inf)
    matrix, offset = affine_rows(domains, variable.size)
    tighten(lower, upper, -matrix, -offset)
    lower *= 1 + np.copysign(_INWARDS, lower)
    upper *= 1 - np.copysign(_INWARDS, upper)
    variable.lower = np.clip(lower, variable.lower, variable.upper)
    variable.upper = np.clip(upper, variable.lower, variable.upper)


def has_no_atoms(e: Expression) -> bool:
    return not any(isinstance(source, Atom) for source in sources([e]))


def affine_rows(expressions: Sequence[Expression], width: int) -> tuple[sparse.csr_array, Array]:
    """The matrix, with no stored zero, and the constants of expressions in one variable alone."""
    offset = np.concatenate([np.empty(0), *(e.offset for e in expressions)])
    matrix = sparse.csr_array((len(offset), width))
    for rows, columns, values in entries_by_source(expressions).values():
        matrix += sparse.csr_array((values, (rows, columns)), shape=matrix.shape)
    matrix.eliminate_zeros()
    return matrix, offset


def tighten(lower: Array, upper: Array, matrix: sparse.csr_array, offset: Array) -> None:
    """Turn each row of ``matrix @ x + offset <= 0`` that has one entry into a bound, in place."""
    rows = np.flatnonzero(np.diff(matrix.indptr) == 1)
    columns, values = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
    edges = 0.0 - offset[rows] / values
    np.minimum.at(upper, columns[values > 0], edges[values > 0])
    np.maximum.at(lower, columns[values < 0], edges[values < 0])

"""The multipliers of ties. They cancel the slope of the rest of the Lagrangian along each copy."""

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.methods.engine import Settings
from subgrad.methods.status import Status
from subgrad.model.block import Block
from subgrad.model.curvature import Curvature
from subgrad.model.expression import Expression
from subgrad.model.flattening import Flattening
from subgrad.model.graph import atoms_of
from subgrad.model.model import Model


def weighted_blocks(model: Model, weight: float, multipliers: Array) -> list[tuple[Block, Array]]:
    """The Lagrangian, with this weight on the objective."""
    weights = [np.array([weight]), *model.per_constraint(multipliers)]
    pairs = zip(model.expressions, weights, strict=True)
    return [(block, own) for e, own in pairs if own.any() for block in e.blocks]


def balancing(ties: sparse.csr_array, slope: Array, roots: Indices) -> Array:
    """The least multipliers that cancel `slope` along every copy but the roots."""
    from scipy.sparse.linalg import spsolve

    is_copy = np.ones(len(slope), bool)
    is_copy[roots] = False
    incidence = ties.sign()[:, np.flatnonzero(is_copy)]
    potentials = np.atleast_1d(spsolve(sparse.csc_array(incidence.T @ incidence), slope[is_copy]))
    return -(incidence @ potentials) / np.abs(ties.data[ties.indptr[:-1]])


def balancing_atoms(
    model: Model, ties: sparse.csr_array, slope: Array, atoms: list[tuple[Block, Array]],
    x: Array, settings: Settings,
) -> Array | None:  # fmt: skip
    """The same where atoms see several copies, or None if that fails.

    A kink has many slopes, and those of the atoms must cancel the rest. A structured engine finds
    them, by minimising the atoms plus ``slope @ x`` under the ties, in a box round the solution.
    """
    from subgrad.methods.chain import solve_structured

    blocks = tuple(block.multiplied(weights[None]) for block, weights in atoms)
    curved = Expression(blocks, np.zeros(1), Curvature.CONVEX, ())
    flattening, radius = (
        Flattening([model.variable], atoms_of([curved])),
        np.maximum(1.0, np.abs(x)),
    )
    y = flattening.variable
    y.lower, y.upper = x - radius, x + radius
    search = Model(flattening.expression(curved) + slope @ (y - x), [ties @ y == 0])
    status, found = solve_structured(search, settings)
    return found.multipliers[: ties.shape[0]] if status is Status.OPTIMAL else None

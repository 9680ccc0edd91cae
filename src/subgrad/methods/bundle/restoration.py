"""The model of feasibility restoration: minimise the largest violation of a curved row.

Steps that must meet every cut close in on a conflict only until the cuts barely exclude each other,
which proves nothing. Cuts round the least violation show it at its full depth, if there is one.
"""

from copy import copy

from subgrad.model.atoms import largest
from subgrad.model.atoms.stacking import concatenated
from subgrad.model.curvature import Curvature
from subgrad.model.graph import atoms_of
from subgrad.model.model import Model


def violation_model(model: Model) -> Model | None:
    """It has the same variables, atoms and affine rows. None if there are no other rows."""
    curved = [
        each for each in model.constraints if each.expression.curvature is not Curvature.AFFINE
    ]
    if not curved:
        return None
    other = copy(model)
    rows = [each.expression.shaped((each.size,)) / each.row_scale() for each in curved]
    other.objective = largest.max(concatenated(rows))
    other.constraints = tuple(each for each in model.constraints if each not in curved)
    other.expressions = (other.objective, *(each.expression for each in other.constraints))
    other.atoms = atoms_of(other.expressions)
    return other

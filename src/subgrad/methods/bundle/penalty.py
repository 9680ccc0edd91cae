"""The exact penalty φ = f₀ + Σ priceᵢ · violationᵢ, which judges trials (Kiwiel 1991).

The master problem treats the constraints' cuts as hard. While each price exceeds its multiplier
that is also the proximal step for φ, so the prices never affect a step, only whether it is taken.
Each row has its own, which makes the scaling of rows irrelevant.
"""

from subgrad.methods.bundle.rows import EvaluatedPoint, RowTable, violation
from subgrad.structs import routine

MARKUP = 1.5  # of a price over its multiplier
DISCOUNT = 0.5  # at a serious step, or an early price would block steps along a curved row
REPAIR_WORTH = 2.0  # tolerances, so that a repair is a step even if the objective is indifferent


@routine
def raise_prices(rows: RowTable, tolerance: float) -> float:
    """Keep the prices above the multipliers; return the centre's violations at the latter."""
    shortfall = 0.0
    for row in range(rows.first_constraint, rows.domain):
        failure, multiplier = violation(rows, rows.centre, row), abs(rows.multiplier[row])
        rows.price[row] = max(rows.price[row], MARKUP * multiplier)
        if failure > rows.tol * rows.unit[row]:
            rows.repair[row] = max(rows.repair[row], REPAIR_WORTH * tolerance / failure)
        shortfall += multiplier * failure
    return shortfall


@routine
def lower_prices(rows: RowTable) -> None:
    for row in range(rows.first_constraint, rows.domain):
        rows.price[row], rows.repair[row] = DISCOUNT * rows.price[row], 0.0


@routine
def penalty(rows: RowTable, point: EvaluatedPoint, slack: float) -> float:
    """The priced violations, beyond the slack that the master problem overlooks."""
    total = 0.0
    for row in range(rows.first_constraint, rows.domain):
        failure = max(violation(rows, point, row) - slack * rows.unit[row], 0.0)
        total += max(rows.price[row], rows.repair[row]) * failure
    return total

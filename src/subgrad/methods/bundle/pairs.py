"""The change of the Lagrangian's gradient from the centre to the trial, and how smooth it looks."""

from subgrad.methods.bundle.cuts import Cuts, add_slope, rise_along
from subgrad.methods.bundle.rows import ROUNDING
from subgrad.methods.bundle.vectors import clear, dot
from subgrad.structs import routine

MEASURABLE = 1e3  # roundings of the objective, from which sᵀy can be set against values


@routine
def measure_pair(cuts: Cuts, rounding: float) -> float:
    """Leave that change in `cuts.slope`, for the rows that have cuts from both points.

    Returns the asymmetry that `metrics.secant` describes, or -1 if rounding hides it.
    """
    rows, change, ends = cuts.rows, cuts.slope, cuts.rows.spare
    clear(change)
    clear(ends)
    for cut in range(cuts.count):
        if cuts.made_at[cut] == cuts.now or cuts.made_at[cut] == cuts.centre_at:
            ends[cuts.row[cut]] += 1.0
    at_centre = at_trial = 0.0  # by how much each point's cuts miss the other's values
    for cut in range(cuts.count):
        row, is_new = cuts.row[cut], cuts.made_at[cut] == cuts.now
        weight = rows.multiplier[row]
        if weight == 0.0 or ends[row] < 2.0 or not (is_new or cuts.made_at[cut] == cuts.centre_at):
            continue
        level = cuts.level[cut] + (
            rows.centre.terms[rows.group[row]] if rows.group[row] >= 0 else 0
        )
        add_slope(change, weight if is_new else -weight, cuts, cut)
        if is_new:
            at_centre += weight * (rows.centre.values[row] - level)
        else:
            at_trial += weight * (
                rows.trial.values[row] - level - rise_along(cuts, cut, rows.move)[0]
            )
            cuts.last_used[cut] = cuts.now
    half = 0.5 * dot(change, rows.move)
    if max(half, abs(at_centre), abs(at_trial)) <= MEASURABLE * rounding:
        return -1.0
    return max(abs(at_centre - half), abs(at_trial - half)) / half if half > 0.0 else 1.0


@routine
def favour_trial(cuts: Cuts) -> None:
    """Lower the older cuts, so that rounding cannot put their slopes in place of the trial's."""
    for cut in range(cuts.count):
        if cuts.made_at[cut] != cuts.now and cuts.row[cut] < cuts.rows.first_affine:
            cuts.level[cut] -= MEASURABLE * ROUNDING * cuts.size[cut]

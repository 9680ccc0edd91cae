"""The thresholds and formulas by which every structured engine's proposals are judged."""

import numpy as np

# A dual residual this small beside its terms is rounding error, and the bound is then proven.
ROUNDING = 1e-12
# The most that any `tol` allows: a residual hides a better point along a direction that flat.
NEARLY_ROUNDING = 1e-9
# The relative accuracy of a proof of infeasibility or unboundedness, and its least margin.
PROOF_ACCURACY, PROOF_MARGIN = 1e-11, 1e-10
# An optimum below this share of the objective's typical size is not told apart from zero.
_NEGLIGIBLE = 1e-6


def gap_error(fun: float, dual_value: float, unmet: float, doubt: float) -> float:
    """Bound the distance from `fun` to the optimum.

    `unmet` is multipliers @ violations, about how far violated rows let `fun` fall below it.
    `doubt` is what the dual residual is worth over the region that the certificate covers.
    """
    return abs(fun - dual_value) + unmet + doubt


def required_error(tol: float, fun: float) -> float:
    """The largest error of an `optimal` value."""
    return tol * (1 + abs(fun))


def wanted_error(tol: float, fun: float, typical: float) -> float:
    """The error that engines aim at, given the objective's `typical` size.

    Tiny costs or a small optimum would meet `required_error` with few right digits.
    """
    size = abs(fun) if np.isfinite(fun) else 0.0
    return tol * (size + min(1.0, typical, size + _NEGLIGIBLE * typical))


def is_decisive(value: float, terms: float, doubt: float = 0.0) -> bool:
    """Whether a sum, of `terms` in all, is positive beyond its rounding and any other `doubt`."""
    return bool(value > PROOF_MARGIN * terms + doubt)

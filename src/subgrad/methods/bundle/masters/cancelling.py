"""Refining another solver's multipliers, until the slopes that should cancel do so to rounding."""

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices

_MEANT_TO_CANCEL = 1e-6  # of its terms: a larger slope is left as it is
_MOST_CHANGE = 0.5  # of a multiplier, so that it keeps its sign


def refined(
    slopes: sparse.csr_array, weights: Array, groups: Indices, constant: Array, is_open: Array
) -> Array:
    """Weights for which ``constant + weights @ slopes`` is nearer 0 in the open columns.

    The sum of the weights in each group, if its number is not negative, stays what it is.
    """
    from subgrad.methods.conic.certifier.least_norm import LeastNorm

    used = np.flatnonzero(weights)
    own, roots, groups = slopes[used], np.sqrt(np.abs(weights[used])), groups[used]
    slope, bulk = constant + weights[used] @ own, np.abs(constant) + roots**2 @ abs(own)
    columns = np.flatnonzero(is_open & (np.abs(slope) <= _MEANT_TO_CANCEL * bulk) & (bulk > 0.0))
    if not slope[columns].any():
        return weights
    members = np.flatnonzero(groups >= 0)
    names, group = np.unique(groups[members], return_inverse=True)
    sums = sparse.csr_array((np.ones(len(members)), (group, members)), (len(names), len(used)))
    system = sparse.vstack([own[:, columns].T, sums], format="csr") @ sparse.diags_array(roots)
    try:
        change = LeastNorm(system).solve(np.append(-slope[columns], np.zeros(len(names))))
    except np.linalg.LinAlgError:
        return weights
    better = weights.copy()
    better[used] += roots * np.clip(change, -_MOST_CHANGE * roots, _MOST_CHANGE * roots)
    return better if np.isfinite(better).all() else weights

"""What the shared loop and a method's two step functions pass each other.

Both are ``step(n, m, p, x, excess, weights, direction, multipliers, state, scalars)`` over
pointers, for n variables, m inequality rows and then p equality rows (the paper's l):

- `excess` is the paper's F(x) followed by Ax − b;
- `weigh` writes `weights`, for the objective and then each row, and the loop computes
  `direction`, a subgradient of the weighted sum;
- `move` updates `x`, `multipliers` and the method's own `state`, and writes STEP.

On an equilibrated problem the loop scales what it passes, so the step functions are the same.
"""

from numba import types

from subgrad.evaluate.pointers import DOUBLES

STEP_SIGNATURE = types.void(*[types.int64] * 3, *[DOUBLES] * 7)

# The entries of `scalars`.
(
    # Written by the loop.
    STEPS_TAKEN,
    EVALUATIONS,
    K,  # the k of the step-size rules, which a restart sets anew
    WORST_ROW,  # the first row that attains f̄, where that is the measure
    INEQUALITY_NORM,  # ‖F‖₂
    EQUALITY_NORM,  # ‖Ax − b‖₂
    GRADIENT_SQUARED,
    INFEASIBILITY,  # the method's own measure
    BEST_INFEASIBILITY,
    SHARE,  # a, the weight of the step just taken in all of the loop's sums
    SHARE_SUM,  # Σ a
    GRADIENT_SQUARES,  # Σ a·GRADIENT_SQUARED
    EXCESS_SQUARES,  # Σ a·‖excess‖²
    CUT_VALUE,  # Σ a·(the step's cut at the centre)
    CUT_MAGNITUDE,  # the same sum over the absolute values of its terms
    # Written by the method.
    STEP,  # the factor on `direction` in the step just taken; 0, with no move, if that is zero
    BETA,  # β of dual averaging
    DELTA,  # Σ 1/‖G‖, the total weight in its average
    # Options.
    EPS,
    RHO,
    POWER,  # s
    PENALTY_UNIT,  # u, in the penalty ρ·u²·‖excess/u‖ˢ; the paper's is 1
    DECAY,  # δ/2 − 1
    SCALE,
    TARGET,
    SUMS_NORMS,  # 1 where infeasibility is ‖F‖₂ + ‖Ax − b‖₂, 0 where it is max(f̄, 0)
    KEEPS_BEST,
    IS_SIGNED,  # 1 where a row that holds lowers its multiplier: F is max(f, −λ/(ρs))
    FIRST_K,  # the k before an epoch's first step
    END_K,  # the k of the step after its last; 0 with no epochs
    COUNT,
) = range(31)

# A direction shorter than the root of this counts as zero: dividing by it could overflow.
LEAST_SQUARE = 1e-280

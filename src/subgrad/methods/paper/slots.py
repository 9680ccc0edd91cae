"""What the shared loop and a method's two step functions pass each other.

Both functions are ``step(n, m, p, x, excess, weights, gradient, state, scalars)`` over pointers:

- n variables, m inequality rows and then p equality rows (the paper's l);
- `excess` is the paper's F(x) followed by Ax − b;
- `weigh` writes `weights`, for the objective and then each row, and the loop computes
  `gradient`, a subgradient of the weighted sum;
- `move` updates `x` and the method's own `state`, and writes STEP.
"""

from numba import types

from subgrad.evaluate.pointers import DOUBLES

STEP_SIGNATURE = types.void(*[types.int64] * 3, *[DOUBLES] * 6)

# The entries of `scalars`.
(
    # Written by the loop.
    STEPS_TAKEN,  # k
    EVALUATIONS,
    WORST_ROW,  # the first row that attains f̄, where that is the measure
    INEQUALITY_NORM,  # ‖F‖₂
    EQUALITY_NORM,  # ‖Ax − b‖₂
    GRADIENT_SQUARED,
    INFEASIBILITY,  # the method's own measure
    BEST_INFEASIBILITY,
    # Written by the method.
    STEP,  # the factor on `gradient` in the step just taken; 0, with no move, for a zero direction
    BETA,
    REACH,  # scale / β, which turns the sum of directions into the iterate
    DELTA,
    # Options.
    EPS,
    RHO,
    POWER,
    DECAY,
    SCALE,
    TARGET,
    SUMS_NORMS,  # 1 where infeasibility is ‖F‖₂ + ‖Ax − b‖₂, 0 where it is max(f̄, 0)
    KEEPS_BEST,
    COUNT,
) = range(21)

# A direction shorter than the root of this counts as zero: dividing by it could overflow.
LEAST_SQUARE = 1e-280

"""The step that all four methods share: evaluate, weigh the rows, pull back, move, project.

The compiled loop and the loop around Python oracles call the same kernels. Each takes the address
of a frame: sizes and buffer addresses, in the order of FRAME. A buffer that a run does not need
has the address 0.
"""

import math
from typing import Any

from subgrad.compiled import inlined, kernel
from subgrad.evaluate.kernels import run_backward, run_forward
from subgrad.evaluate.pointers import caller, doubles_at, longs_at
from subgrad.methods.paper import fused, slots

FRAME = (
    "n", "m", "l", "weigh", "move", "x", "rows", "weights", "gradient", "direction", "excess",
    "multipliers", "state", "scalars", "lower", "upper", "best_x", "best_rows", "weight_sums",
    "centre", "offset", "offset_sum", "slope_sum", "slope_squares", "slope_peak", "metric",
    "row_scale", "fused_pass", "fused_block",
)  # fmt: skip
(
    N, M, L, WEIGH, MOVE, X, ROWS, WEIGHTS, GRADIENT, DIRECTION, EXCESS,
    MULTIPLIERS, STATE, SCALARS, LOWER, UPPER, BEST_X, BEST_ROWS, WEIGHT_SUMS,
    CENTRE, OFFSET, OFFSET_SUM, SLOPE_SUM, SLOPE_SQUARES, SLOPE_PEAK, METRIC,
    ROW_SCALE, FUSED_PASS, FUSED_BLOCK,
) = range(len(FRAME))  # fmt: skip

# Why a kernel stopped. A failed Numba oracle is ORACLE_FAILED plus its instruction.
CONTINUE, NOT_FINITE, ZERO_DIRECTION, TARGET_REACHED, ORACLE_FAILED = range(5)

_call_step = caller(slots.STEP_SIGNATURE)
_call_pass = caller(fused.PASS_SIGNATURE)


@inlined
def _call_method(frame: Any, function: int) -> None:
    arguments = (
        frame[N], frame[M], frame[L], doubles_at(frame[X]), doubles_at(frame[EXCESS]),
        doubles_at(frame[WEIGHTS]), doubles_at(frame[DIRECTION]), doubles_at(frame[MULTIPLIERS]),
        doubles_at(frame[STATE]), doubles_at(frame[SCALARS]),
    )  # fmt: skip
    _call_step(frame[function], arguments)


@inlined
def _measure_excess(frame: Any) -> bool:
    """Write `excess`, its norms and the infeasibility. False if a row is not finite."""
    m, p = frame[M], frame[L]
    rows, excess = doubles_at(frame[ROWS]), doubles_at(frame[EXCESS])
    scalars = doubles_at(frame[SCALARS])
    if frame[ROW_SCALE]:
        scale, multipliers = doubles_at(frame[ROW_SCALE]), doubles_at(frame[MULTIPLIERS])
        for i in range(m + p):
            excess[i] = scale[i] * rows[1 + i]
        slope = scalars[slots.RHO] * scalars[slots.POWER]
        for i in range(m):
            least = -multipliers[i] / slope if scalars[slots.IS_SIGNED] else 0.0
            excess[i] = least if excess[i] <= least else excess[i]
    else:
        for i in range(m):
            excess[i] = 0.0 if rows[1 + i] <= 0 else rows[1 + i]
        for i in range(p):
            excess[m + i] = rows[1 + m + i]
    inequality_squares = equality_squares = 0.0
    for i in range(m):
        inequality_squares += excess[i] * excess[i]
    for i in range(p):
        equality_squares += excess[m + i] * excess[m + i]
    if not (abs(rows[0]) < math.inf and inequality_squares + equality_squares < math.inf):
        return False
    scalars[slots.INEQUALITY_NORM] = math.sqrt(inequality_squares)
    scalars[slots.EQUALITY_NORM] = math.sqrt(equality_squares)
    if scalars[slots.SUMS_NORMS]:
        infeasibility = scalars[slots.INEQUALITY_NORM] + scalars[slots.EQUALITY_NORM]
    else:
        infeasibility = 0.0
        for i in range(m + p):
            if abs(excess[i]) > infeasibility:
                infeasibility = abs(excess[i])
                scalars[slots.WORST_ROW] = i
    scalars[slots.INFEASIBILITY] = infeasibility
    return True


@inlined
def _keep_if_best(frame: Any) -> None:
    """The best iterate is the lowest eps-feasible one, or else the least infeasible."""
    x, rows, scalars = doubles_at(frame[X]), doubles_at(frame[ROWS]), doubles_at(frame[SCALARS])
    best_x, best_rows = doubles_at(frame[BEST_X]), doubles_at(frame[BEST_ROWS])
    infeasibility = scalars[slots.INFEASIBILITY]
    if scalars[slots.BEST_INFEASIBILITY] <= scalars[slots.EPS]:
        is_best = infeasibility <= scalars[slots.EPS] and rows[0] < best_rows[0]
    else:
        is_best = infeasibility < scalars[slots.BEST_INFEASIBILITY]
    if is_best:
        scalars[slots.BEST_INFEASIBILITY] = infeasibility
        for j in range(frame[N]):
            best_x[j] = x[j]
        for i in range(1 + frame[M] + frame[L]):
            best_rows[i] = rows[i]


@inlined
def _scale_direction(frame: Any) -> float:
    """Write direction = metric·gradient, and return the squared norm in the scaled variables.

    An entry that points out of the bounds is dropped, so that it does not shorten the step.
    """
    x, gradient = doubles_at(frame[X]), doubles_at(frame[GRADIENT])
    metric, direction = doubles_at(frame[METRIC]), doubles_at(frame[DIRECTION])
    for j in range(frame[N]):
        direction[j] = metric[j] * gradient[j]
    if frame[LOWER]:
        lower, upper = doubles_at(frame[LOWER]), doubles_at(frame[UPPER])
        for j in range(frame[N]):
            is_blocked = x[j] <= lower[j] if direction[j] > 0 else x[j] >= upper[j]
            direction[j] = 0.0 if is_blocked else direction[j]
    squares = 0.0
    for j in range(frame[N]):
        squares += direction[j] * gradient[j]
    return squares


@inlined
def _add_cut(frame: Any, share: float) -> None:
    """Add the cut weights·rows + gradient·(y − x) to the sums. `offset` is x − centre."""
    rows, weights = doubles_at(frame[ROWS]), doubles_at(frame[WEIGHTS])
    gradient, offset = doubles_at(frame[GRADIENT]), doubles_at(frame[OFFSET])
    value = magnitude = 0.0
    for i in range(1 + frame[M] + frame[L]):
        term = weights[i] * rows[i] if weights[i] != 0 else 0.0
        value += term
        magnitude += abs(term)
    offset_sum, slope_sum = doubles_at(frame[OFFSET_SUM]), doubles_at(frame[SLOPE_SUM])
    slope_squares, slope_peak = doubles_at(frame[SLOPE_SQUARES]), doubles_at(frame[SLOPE_PEAK])
    for j in range(frame[N]):
        value -= gradient[j] * offset[j]
        magnitude += abs(gradient[j] * offset[j])
        offset_sum[j] += share * offset[j]
    for j in range(frame[N]):
        slope_sum[j] += share * gradient[j]
        slope_squares[j] += share * gradient[j] * gradient[j]
    for j in range(frame[N]):
        slope_peak[j] = max(slope_peak[j], abs(gradient[j]))
    scalars = doubles_at(frame[SCALARS])
    scalars[slots.CUT_VALUE] += share * value
    scalars[slots.CUT_MAGNITUDE] += share * magnitude
    scalars[slots.SHARE_SUM] += share
    scalars[slots.GRADIENT_SQUARES] += share * scalars[slots.GRADIENT_SQUARED]
    squares = scalars[slots.INEQUALITY_NORM] ** 2 + scalars[slots.EQUALITY_NORM] ** 2
    scalars[slots.EXCESS_SQUARES] += share * squares


@kernel("int64(int64)")
def observe(frame_address: int) -> int:
    """Measure the rows just evaluated, keep the point if it is the best, and weigh the rows."""
    frame = longs_at(frame_address)
    rows, scalars = doubles_at(frame[ROWS]), doubles_at(frame[SCALARS])
    scalars[slots.EVALUATIONS] += 1
    if frame[FUSED_PASS]:
        _call_pass(frame[FUSED_PASS], (frame[FUSED_BLOCK],))
    if not _measure_excess(frame):
        return NOT_FINITE
    if scalars[slots.KEEPS_BEST]:
        _keep_if_best(frame)
        if scalars[slots.INFEASIBILITY] <= scalars[slots.EPS] and rows[0] <= scalars[slots.TARGET]:
            return TARGET_REACHED
    _call_method(frame, WEIGH)
    if frame[ROW_SCALE]:
        scale, weights = doubles_at(frame[ROW_SCALE]), doubles_at(frame[WEIGHTS])
        for i in range(frame[M] + frame[L]):
            weights[1 + i] *= scale[i]
    return CONTINUE


@kernel("int64(int64)")
def move(frame_address: int) -> int:
    """Take the method's step along the gradient just computed, and project on the bounds."""
    frame = longs_at(frame_address)
    n, x, gradient = frame[N], doubles_at(frame[X]), doubles_at(frame[GRADIENT])
    scalars = doubles_at(frame[SCALARS])
    if frame[FUSED_PASS]:
        block = longs_at(frame[FUSED_BLOCK])
        part, product = doubles_at(block[fused.GRADIENT]), doubles_at(block[fused.PRODUCT])
        for j in range(block[fused.WIDTH]):
            part[j] += product[j]
    squares = 0.0
    for j in range(n):
        squares += gradient[j] * gradient[j]
    if squares < math.inf and frame[METRIC]:
        squares = _scale_direction(frame)
    if not squares < math.inf:
        return NOT_FINITE
    scalars[slots.GRADIENT_SQUARED] = squares
    if frame[CENTRE]:
        centre, offset = doubles_at(frame[CENTRE]), doubles_at(frame[OFFSET])
        for j in range(n):
            offset[j] = x[j] - centre[j]
    _call_method(frame, MOVE)
    if scalars[slots.STEP] == 0:
        return ZERO_DIRECTION
    if frame[LOWER]:
        lower, upper = doubles_at(frame[LOWER]), doubles_at(frame[UPPER])
        for j in range(n):
            x[j] = lower[j] if x[j] < lower[j] else (upper[j] if x[j] > upper[j] else x[j])
    scalars[slots.STEPS_TAKEN] += 1
    scalars[slots.K] += 1
    # The sums count late steps more, to forget the start. In an epoch they taper at both ends: the
    # steps telescope to a difference of iterates, and that way to one of averages, with less noise.
    share = (scalars[slots.K] - scalars[slots.FIRST_K]) * scalars[slots.STEP]
    if scalars[slots.END_K]:
        share *= scalars[slots.END_K] - scalars[slots.K]
    scalars[slots.SHARE] = share
    weights, weight_sums = doubles_at(frame[WEIGHTS]), doubles_at(frame[WEIGHT_SUMS])
    for i in range(1 + frame[M] + frame[L]):
        weight_sums[i] += share * weights[i]
    if frame[CENTRE]:
        _add_cut(frame, share)
    return CONTINUE


@kernel("int64(int64, int64, int64, int64, int64, int64, int64, boolean)")
def run_steps(
    frame: int,
    table: int,
    tape: int,
    adjoint: int,
    instructions: int,
    cleared: int,
    steps: int,
    is_observed: bool,
) -> int:
    """Take `steps` steps on a program that needs no Python."""
    for step in range(steps):
        if step > 0 or not is_observed:
            failed = run_forward(table, tape, 0, instructions)
            if failed >= 0:
                return ORACLE_FAILED + failed
            code = observe(frame)
            if code != CONTINUE:
                return code
        run_backward(table, adjoint, 0, instructions, cleared)
        code = move(frame)
        if code != CONTINUE:
            return code
    return CONTINUE

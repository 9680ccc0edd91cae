"""The step that all four methods share: evaluate, weigh the rows, pull back, move, project.

The compiled loop and the loop around Python oracles call the same three kernels. Each takes the
address of a frame: sizes and buffer addresses, in the order of FRAME.
"""

import math

from subgrad.compiled import kernel
from subgrad.evaluate.kernels import run_backward, run_forward
from subgrad.evaluate.pointers import caller, doubles_at, longs_at
from subgrad.methods.paper import slots

FRAME = (
    "n", "m", "l", "x", "rows", "excess", "weights", "gradient", "state", "scalars", "lower",
    "upper", "best_x", "best_rows", "weight_sums", "weigh", "move",
)  # fmt: skip
N, M, L, X, ROWS, EXCESS, WEIGHTS, GRADIENT, STATE, SCALARS = range(10)
LOWER, UPPER, BEST_X, BEST_ROWS, WEIGHT_SUMS, WEIGH, MOVE = range(10, len(FRAME))

# Why a kernel stopped. A failed Numba oracle is ORACLE_FAILED plus its instruction.
CONTINUE, NOT_FINITE, ZERO_DIRECTION, TARGET_REACHED, ORACLE_FAILED = range(5)

_call_step = caller(slots.STEP_SIGNATURE)


@kernel("int64(int64)")
def observe(frame_address: int) -> int:
    """Measure the rows just evaluated, keep the point if it is the best, and weigh the rows."""
    frame = longs_at(frame_address)
    n, m, equalities = frame[N], frame[M], frame[L]
    x, rows, excess = doubles_at(frame[X]), doubles_at(frame[ROWS]), doubles_at(frame[EXCESS])
    scalars = doubles_at(frame[SCALARS])
    scalars[slots.EVALUATIONS] += 1
    inequality_squares = equality_squares = 0.0
    for i in range(m):
        excess[i] = 0.0 if rows[1 + i] <= 0 else rows[1 + i]
        inequality_squares += excess[i] * excess[i]
    for i in range(equalities):
        excess[m + i] = rows[1 + m + i]
        equality_squares += excess[m + i] * excess[m + i]
    if not (abs(rows[0]) < math.inf and inequality_squares + equality_squares < math.inf):
        return NOT_FINITE
    scalars[slots.INEQUALITY_NORM] = math.sqrt(inequality_squares)
    scalars[slots.EQUALITY_NORM] = math.sqrt(equality_squares)
    if scalars[slots.SUMS_NORMS]:
        infeasibility = scalars[slots.INEQUALITY_NORM] + scalars[slots.EQUALITY_NORM]
    else:
        infeasibility = 0.0
        for i in range(m + equalities):
            if abs(excess[i]) > infeasibility:
                infeasibility = abs(excess[i])
                scalars[slots.WORST_ROW] = i
    scalars[slots.INFEASIBILITY] = infeasibility

    if scalars[slots.KEEPS_BEST]:
        best_x, best_rows = doubles_at(frame[BEST_X]), doubles_at(frame[BEST_ROWS])
        is_feasible = infeasibility <= scalars[slots.EPS]
        if scalars[slots.BEST_INFEASIBILITY] <= scalars[slots.EPS]:
            is_best = is_feasible and rows[0] < best_rows[0]
        else:
            is_best = infeasibility < scalars[slots.BEST_INFEASIBILITY]
        if is_best:
            scalars[slots.BEST_INFEASIBILITY] = infeasibility
            for j in range(n):
                best_x[j] = x[j]
            for i in range(1 + m + equalities):
                best_rows[i] = rows[i]
        if is_feasible and rows[0] <= scalars[slots.TARGET]:
            return TARGET_REACHED

    weights, gradient = doubles_at(frame[WEIGHTS]), doubles_at(frame[GRADIENT])
    state = doubles_at(frame[STATE])
    _call_step(frame[WEIGH], (n, m, equalities, x, excess, weights, gradient, state, scalars))
    return CONTINUE


@kernel("int64(int64)")
def move(frame_address: int) -> int:
    """Take the method's step along the gradient just computed, and project on the bounds."""
    frame = longs_at(frame_address)
    n, m, equalities = frame[N], frame[M], frame[L]
    x, excess, state = doubles_at(frame[X]), doubles_at(frame[EXCESS]), doubles_at(frame[STATE])
    weights, gradient = doubles_at(frame[WEIGHTS]), doubles_at(frame[GRADIENT])
    scalars = doubles_at(frame[SCALARS])
    squares = 0.0
    for j in range(n):
        squares += gradient[j] * gradient[j]
    if not squares < math.inf:
        return NOT_FINITE
    scalars[slots.GRADIENT_SQUARED] = squares
    _call_step(frame[MOVE], (n, m, equalities, x, excess, weights, gradient, state, scalars))
    if scalars[slots.STEP] == 0:
        return ZERO_DIRECTION
    if frame[LOWER]:
        lower, upper = doubles_at(frame[LOWER]), doubles_at(frame[UPPER])
        for j in range(n):
            x[j] = lower[j] if x[j] < lower[j] else (upper[j] if x[j] > upper[j] else x[j])
    scalars[slots.STEPS_TAKEN] += 1
    # The rows' weights, averaged with late steps counting more, tend to the multipliers.
    share = scalars[slots.STEPS_TAKEN] * scalars[slots.STEP]
    weight_sums = doubles_at(frame[WEIGHT_SUMS])
    for i in range(1 + m + equalities):
        weight_sums[i] += share * weights[i]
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

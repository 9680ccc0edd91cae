"""The rows' weights in the penalised Lagrangian, which MultiDSG (with s = 2) and PDS share.

    L(x, λ, ν) = f₀(x) + λᵀF(x) + νᵀ(Ax − b) + ρ(‖F(x)‖ˢ + ‖Ax − b‖ˢ)

Its subgradient in x weighs the rows by λ + ρs‖F‖ˢ⁻²F and ν + ρs‖Ax − b‖ˢ⁻²(Ax − b).
"""

from subgrad.arrays import Array
from subgrad.compiled import plugin
from subgrad.methods.paper import slots


def _weigh(
    n: int, m: int, p: int, x: Array, excess: Array, weights: Array, direction: Array,
    multipliers: Array, state: Array, scalars: Array,
) -> None:  # fmt: skip
    def penalty_slope(norm: float) -> float:
        s, rho = scalars[slots.POWER], scalars[slots.RHO]
        if s == 2 or norm == 0:
            return rho * s
        size = norm / scalars[slots.PENALTY_UNIT]
        return rho / size if s == 1 else rho * s * size ** (s - 2.0)  # a power is slow

    weights[0] = 1.0
    slope = penalty_slope(scalars[slots.INEQUALITY_NORM])
    if scalars[slots.IS_SIGNED]:
        for i in range(m):
            weights[1 + i] = max(multipliers[i] + slope * excess[i], 0.0)
    else:  # a row that holds contributes the zero subgradient
        for i in range(m):
            weights[1 + i] = multipliers[i] + slope * excess[i] if excess[i] > 0 else 0.0
    slope = penalty_slope(scalars[slots.EQUALITY_NORM])
    for i in range(p):
        weights[1 + m + i] = multipliers[m + i] + slope * excess[m + i]


weigh_by_penalty = plugin(_weigh, slots.STEP_SIGNATURE)

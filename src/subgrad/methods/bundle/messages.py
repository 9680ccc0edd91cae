"""What a run says when it knows more than its status does."""

import math

OUT_OF_DOMAIN = (
    "Steps kept reaching points where a value or subgradient is NaN or inf; there an oracle should "
    "return Infeasible(violation, slope), or give bounds or linear rows that keep x where the "
    "functions are finite."
)
CUT_SHORT = "Stopped with no proof of optimality. "
SLIGHT_SLOPE = (
    "A slight slope remains that may lead far down, and no step could follow it; look for nearly "
    "dependent variables, or give bounds."
)
NOTHING_FEASIBLE = (
    "Found neither a feasible point nor a proof that there is none; the constraints may conflict "
    "slightly, and finite bounds make a proof easier."
)
STALE_CUTS = " Or else an oracle has changed since its kept cuts were made."


_SUBSOLVER = (
    "If it comes from a subproblem that is solved only roughly, solve that more tightly, or return "
    "Cut(value, slope, error=...) with the solver's gap"
)


def empty_domain(oracles: list[str]) -> str:
    more = f" and {len(oracles) - 3} more" * (len(oracles) > 3)
    return (
        f"The feasibility cuts of {', '.join(oracles[:3]) or 'the oracles'}{more}, with the bounds "
        "and constraints, leave no point. If there should be one, check the sign of the slopes in "
        "Infeasible, as check_oracle does."
    )


def noisy(noise: float, tol: float) -> str:
    return (
        f"The oracles' values and subgradients contradict each other by about {noise:.1e}, so the "
        f"tolerance is out of reach; tol={10.0 ** math.ceil(math.log10(tol)):g} should pass. "
        f"{_SUBSOLVER}; if the oracle draws batches, declare oracle(..., samples=N); otherwise "
        "compute in float64, and test with check_oracle."
    )


def inexact(error: float, gap: float) -> str:
    return (
        f"The oracles' errors, about {error:.1e} in all, are too large for the tolerance, and the "
        f"gap that is proven is {gap:.1e}; solve the subproblems more exactly, or accept a "
        "larger tol."
    )


def falling(distance: float, sense: int) -> str:
    return (
        f"The objective kept {'falling' if sense > 0 else 'rising'} as x grew to {distance:.0e}: "
        "the problem is probably unbounded, which cuts cannot prove. A constraint or bound may be "
        "missing. If this is a Lagrangian dual, its primal problem is infeasible; pass a target, "
        "such as the incumbent's value, to stop there."
    )


def not_convex(subject: str, excess: float) -> str:
    return (
        f"A subgradient of {subject} predicts a value {excess:.2g} above the true one: its sign "
        "may be wrong, or the function is not convex; test it with check_oracle. "
        f"{_SUBSOLVER}."
    )


def false_feasibility_cut(subject: str, excess: float) -> str:
    return (
        f"A feasibility cut of {subject} excludes, by {excess:.2g}, a point at which that oracle "
        "has a value. In Infeasible(violation, slope), check the slope's sign, and that both come "
        "from one ray at one scale; check_oracle tests that."
    )

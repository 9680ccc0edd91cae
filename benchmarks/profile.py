"""Performance profiles (Dolan and Moré) of a report's timings."""

import math
from collections import defaultdict
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness import Timing

# Okabe and Ito's palette; black is kept for subgrad.
_PEER_STYLES = (
    ("#E69F00", "--"), ("#0072B2", "-."), ("#009E73", ":"), ("#CC79A7", "--"), ("#D55E00", "-."),
    ("#56B4E9", ":"),
)  # fmt: skip
_LARGEST_FACTOR = 1000


def plot_profile(timings: list[Timing], path: Path) -> None:
    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.add_subplot()
    peers, ours = cycle(_PEER_STYLES), cycle(["-", "--", ":"])
    grid = np.geomspace(1, _LARGEST_FACTOR, 400)
    for solver, factors in _factors(timings).items():
        colour, dashes = ("black", next(ours)) if solver.startswith("subgrad") else next(peers)
        share = (np.array(factors) <= grid[:, None]).mean(axis=1)
        axes.step(grid, 100 * share, where="post", color=colour, ls=dashes, label=solver)
    axes.set(xscale="log", xlim=(1, _LARGEST_FACTOR), ylim=(-3, 103))
    axes.set(xlabel="time, as a multiple of the fastest", ylabel="problems solved, %")
    axes.grid(color="0.9")
    axes.legend(fontsize="small")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def _factors(timings: list[Timing]) -> dict[str, list[float]]:
    """For each solver, its time over the fastest on each problem it ran; inf where it failed."""
    fastest: dict[str, float] = defaultdict(lambda: math.inf)
    for timing in timings:
        if timing.solved:
            fastest[timing.problem] = min(fastest[timing.problem], timing.seconds)
    factors = defaultdict(list)
    for timing in timings:
        factor = timing.seconds / fastest[timing.problem] if timing.solved else math.inf
        factors[timing.solver].append(factor)
    return factors

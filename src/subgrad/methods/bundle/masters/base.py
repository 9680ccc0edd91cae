"""What the loop asks of a master problem, and what it gets back."""

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle.cuts import Cuts
from subgrad.methods.bundle.proximal import Proximal
from subgrad.structs import Struct


class Aggregate(Struct):
    """Multipliers, and the slope of the cut that they add up to."""

    cuts: Cuts
    weights: Array  # by cut
    multiplier: Array  # by row
    slope: Array
    bulk: Array  # Σ |μⱼ slopeⱼ|
    steepest: Array  # the largest |slopeⱼ| of a cut with a weight
    lower: Array  # bounds on every feasible point
    upper: Array
    # What the cuts leave out, because the master problem holds it exactly: its part of the
    # linearisation error at the centre, and the size of the numbers in that.
    error: float
    size: float
    is_curved: bool  # the oracles look smooth, so a slope needs no second cut to oppose it

    def __init__(self, cuts: Cuts, multiplier: Array) -> None:
        self.cuts, self.multiplier = cuts, multiplier
        self.lower, self.upper = cuts.rows.lower, cuts.rows.upper
        self.slope, self.bulk, self.steepest = np.zeros((3, len(cuts.slope)))


class Solution(Struct):
    """The latest answer of a master problem. Its weights are `cuts.multiplier`."""

    cuts: Cuts
    proximal: Proximal
    aggregate: Aggregate
    is_exact: bool  # the atoms are held exactly, by a master problem that Python solves
    is_ready: bool  # Python has just done so
    terms: int  # 0 while the master problem has no objective
    slack: float  # a constraint's cut may be off by this times its row's unit
    least_slack: float  # raised when the constraints' cuts conflict slightly
    accuracy: float  # and the objective's model by this
    step: Array
    priced_at: int  # counts the changes of the step
    predicted: float  # how much lower the model of the objective is at the step
    model: Array  # its value there for each term, less the centre's
    side: Array  # of its kink, on which a coupled variable stays; empty if there are none
    due: float  # dᵀH⁻¹d / t, and what the bounds withhold

    def __init__(self, cuts: Cuts, proximal: Proximal, is_exact: bool) -> None:
        self.cuts, self.proximal, self.is_exact = cuts, proximal, is_exact
        self.aggregate = Aggregate(cuts, cuts.rows.multiplier)
        self.step, self.model = np.zeros(len(cuts.slope)), np.zeros(len(cuts.rows.centre.terms))
        self.side = np.zeros(len(cuts.rows.separable.weight))

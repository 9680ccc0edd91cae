"""What the multipliers have proved so far, and whether that ends the run."""

import math
from typing import NamedTuple

from subgrad.arrays import Array
from subgrad.methods.bundle.cuts import Certificate
from subgrad.methods.bundle.explorer import Explorer, Point
from subgrad.methods.bundle.stopping import Goal
from subgrad.model.atoms.base import Atom


class Proof(NamedTuple):
    """A point, how far below it the optimum may be, and the weights that show it."""

    point: Point
    excess: float
    shortfall: float  # about how far above it the optimum may be, if it violates a row
    noise: float  # the part of the excess that allows for noise
    multipliers: Array  # for each row
    arrays: dict[Atom, Array]


class Evidence:
    """Reads the certificate of each subproblem."""

    def __init__(self, explorer: Explorer, tol: float) -> None:
        self.goal = Goal(tol, explorer.cuts.points.shape[1])
        self.certificate = Certificate(math.inf, math.inf, math.inf, 0.0, 0.0, 0.0)
        self.gap = math.inf  # of the centre
        self._shortfall = 0.0
        self._explorer, self._tol = explorer, tol
        self._bound = -math.inf
        self._kept: Proof | None = None

    @property
    def is_noisy(self) -> bool:
        return self.certificate.noise > 0.01 * self.goal.tolerance

    @property
    def lower_bound(self) -> float:
        """Oracles that contradict each other prove none; slight noise comes off it."""
        return -math.inf if self.is_noisy else self._bound - 10.0 * self.certificate.noise

    @property
    def is_within_goal(self) -> bool:
        excess = max(self.certificate.near, self._shortfall)
        penalty = self._explorer.penalty
        return excess <= self.goal.tolerance and (not penalty or penalty.is_centre_feasible())

    def review(self) -> bool:
        """Take in the latest multipliers, and say whether there is no point in going on."""
        explorer, goal = self._explorer, self.goal
        self.certificate = certificate = explorer.cuts.certify()
        penalty, fun = explorer.penalty, explorer.centre.fun
        goal.update(fun, certificate)
        self._bound = max(self._bound, fun - certificate.anywhere)
        self._shortfall = shortfall = penalty.follow(goal.tolerance) if penalty else 0.0
        near = max(certificate.near, shortfall)
        self.gap = near / max(1.0, abs(fun))
        if certificate.near <= 10.0 * goal.tolerance:
            if penalty and not penalty.is_centre_feasible():
                return False
            self._keep()
        far, calls = max(certificate.far, shortfall), explorer.sampler.calls
        return goal.is_met(fun, near, far, calls, has_room=not explorer.cuts.has_merged)

    def is_negligible(self, predicted: float) -> bool:
        """Whether a step that predicts this decrease is not worth an evaluation."""
        tolerance, explorer = self.goal.tolerance, self._explorer
        if predicted >= 5.0 * tolerance:
            return False
        # Where no multipliers exist, slight violations can be repaired for ever: prove first.
        is_repair = explorer.cuts.predicted() < 0.0 and not explorer.centre.rank[0]
        return predicted < 0.5 * tolerance or (is_repair and self.certificate.near > tolerance)

    def latest(self) -> Proof:
        """What the present multipliers show."""
        centre, cuts = self._explorer.centre, self._explorer.cuts
        excess, noise = self.certificate.near, self.certificate.noise
        return Proof(centre, excess, self._shortfall, noise, cuts.by_row(), cuts.recovered())

    def fallback(self) -> Proof | None:
        """An earlier proof of all that `optimal` promises, if nothing since has refuted it.

        It serves when the goal's stricter tests are beyond the reach of rounding.
        """
        kept = self._kept
        if kept is None or self.goal.has_slope or self._is_refuted(kept):
            return None
        kept = kept._replace(excess=kept.excess + max(self.certificate.noise - kept.noise, 0.0))
        is_earned = kept.excess <= self._tol * max(1.0, abs(kept.point.fun))
        return kept if is_earned and kept.shortfall <= 10.0 * self.goal.tolerance else None

    def _keep(self) -> None:
        kept, near = self._kept, self.certificate.near
        is_better = (
            kept is None
            or max(near, self._shortfall) < 0.5 * max(kept.excess, kept.shortfall)
            or self._is_refuted(kept)
        )
        if is_better and near <= self._tol * max(1.0, abs(self._explorer.centre.fun)):
            self._kept = self.latest()

    def _is_refuted(self, proof: Proof) -> bool:
        """Whether the centre is lower than the proof's multipliers allow."""
        centre, penalty = self._explorer.centre, self._explorer.penalty
        owed = float(abs(proof.multipliers) @ penalty.at_centre) if penalty else 0.0
        return centre.objective + owed < proof.point.objective - proof.excess - self.goal.tolerance

"""When a run has earned `optimal`, and when it has stopped getting anywhere."""

import math

from subgrad.methods.bundle.cuts import Certificate


class Goal:
    """The gap to reach, and the search for a distant better point once it is reached."""

    def __init__(self, tol: float, n: int) -> None:
        self.tolerance = 0.0  # in the units of the objective
        self.slack = 1e-7 * tol  # the relative violation of a row that is too small to matter
        self.is_probing = self.has_slope = False
        self._tol, self._least_probes = tol, 5 + min(2 * n, 40)
        self._spread = 0.0
        self._probed_from = math.inf  # the objective when probing began
        self._halfway = self._probed_until = 0.0  # in calls
        self._halfway_far = self._least_far = math.inf

    def update(self, fun: float, certificate: Certificate) -> None:
        """Set `tolerance`: tol · max(1, |fun|), or less for an objective that hardly varies.

        Otherwise a tiny objective, or one with a large constant, would pass almost anywhere.
        """
        self._spread = spread = max(self._spread, certificate.spread)
        size = min(abs(fun), spread) + min(1.0, 1e-4 * spread) if spread else 1.0
        attainable = 4.0 * certificate.noise + 8.0 * certificate.rounding
        self.tolerance = max(self._tol * min(size, max(1.0, abs(fun))), attainable)
        if certificate.spread:
            harmless = 1e-2 * self.tolerance / certificate.spread
            self.slack = min(max(harmless, 1e-7 * self._tol), 1e-3 * self._tol)

    def is_met(self, fun: float, near: float, far: float, calls: int, has_room: bool) -> bool:
        """Whether these gaps, or earlier ones at much the same value, end the run.

        A slope too slight to show in the narrow box may still lead far down, so unless the wide
        box rules that out, some more evaluations go to ever longer steps. If those leave the slope
        as it was, though the bundle `has_room` for cuts that would cancel it, the slope is real.
        """
        if fun < self._probed_from - 2.0 * self.tolerance:
            self.is_probing = self.has_slope = False
        if near <= self.tolerance and not self.is_probing:
            self.is_probing, self._probed_from = True, fun
            probes = 0.05 * calls + self._least_probes
            self._halfway, self._probed_until = calls + 0.5 * probes, calls + probes
        if not self.is_probing:
            return False
        self._least_far = min(self._least_far, far) if calls > self._halfway else far
        if calls <= self._halfway:
            self._halfway_far = far
        is_late = calls >= self._probed_until
        is_steady = self._least_far > max(0.5 * self._halfway_far, 1e3 * self.tolerance)
        self.has_slope = is_late and is_steady and has_room
        return far <= self.tolerance or (is_late and not self.has_slope)


class Patience:
    """Counts the steps since the objective, the gap or the violation last improved."""

    def __init__(self, steps: int) -> None:
        self._steps, self._left = steps, steps
        self._fun = self._gap = self._violation = math.inf

    def has_run_out(self, fun: float, gap: float, violation: float, tolerance: float) -> bool:
        if abs(fun - self._fun) > tolerance or violation < 0.5 * self._violation:
            self._fun, self._violation, self._gap = fun, violation, gap
            self._left = self._steps
        elif tolerance < self._gap and gap < 0.7 * self._gap:
            self._gap, self._left = gap, self._steps
        self._left -= 1
        return self._left < 0

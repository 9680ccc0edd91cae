"""When a run has earned `optimal`, and when it has stopped getting anywhere."""

import math

from subgrad.methods.bundle.cuts import Certificate


class Goal:
    """The gap to reach, and the search for a distant better point once it is reached."""

    def __init__(self, tol: float, n: int) -> None:
        self.tolerance = 0.0  # in the units of the objective
        self.slack = 1e-7 * tol  # the relative violation of a row that is too small to matter
        self._is_probing = False
        self._tol, self._least_probes = tol, 5 + min(2 * n, 40)
        self._spread = 0.0
        self._probed_from, self._probed_until = math.inf, 0.0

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

    def is_met(self, fun: float, near: float, far: float, nfev: int) -> bool:
        """Whether a feasible centre with these gaps ends the run.

        A slope too slight to show in the narrow box may still lead far down, so unless the wide
        box rules that out, some more evaluations go to ever longer steps.
        """
        if fun < self._probed_from - 2.0 * self.tolerance:
            self._is_probing = False
        if near > self.tolerance:
            return False
        if not self._is_probing:
            self._is_probing, self._probed_from = True, fun
            self._probed_until = 1.05 * nfev + self._least_probes
        return far <= self.tolerance or nfev >= self._probed_until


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

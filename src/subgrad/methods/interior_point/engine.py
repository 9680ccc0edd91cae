"""Which forms are solved along the central path, and what is proposed to the certifier."""

from contextlib import suppress

import numpy as np

from subgrad.methods.conic.engine import ConicEngine, Work
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.scaling import units_of
from subgrad.methods.conic.semidefinite.term import Semidefinite
from subgrad.methods.conic.stagnation import Stagnation
from subgrad.methods.conic.terms.singular import SingularValueCone
from subgrad.methods.conic.terms.sums import Sum
from subgrad.methods.engine import Snapshot
from subgrad.methods.interior_point.hkm.path import HkmPath
from subgrad.methods.interior_point.route import NATIVE_TERMS, Route, is_affordable
from subgrad.methods.interior_point.steps import CentralPath

# Once `tol` is met, a path is given up after so many steps without progress.
_PATIENCE_FOR_DIGITS = 1
# Near its end, it is given up after so many steps that do not lower the checked gap.
_PATIENCE_FOR_PROOF = 8
_NOTHING_LEFT = 1e-30

Path = CentralPath | HkmPath


class InteriorPoint(ConicEngine):
    """A step is one predictor and corrector.

    Paths are tried in turn: from a warm start, the quick HKM one, and the careful one from cold.
    """

    name = "interior_point"
    default_max_iter = 500
    _unseen: tuple[Route, Path] | None = None  # a path whose point has not been evaluated

    @classmethod
    def declines_form(cls, form: Form) -> str | None:
        if form.matrix.operators:
            return "a large LinearOperator"
        for term in form.terms:
            is_piecewise = isinstance(term, Sum) and term.is_piecewise
            if not (is_piecewise or isinstance(term, (*NATIVE_TERMS, SingularValueCone))):
                return "terms other than piecewise linear ones, squares, 2-norms and lambda_max"
        return None

    @staticmethod
    def affords(form: Form) -> bool:
        """Whether the Newton system of the form, or of its dual, is cheap enough for `auto`."""
        return is_affordable(form)

    def optimise(self) -> Work[None]:
        certifier = self.certifier
        x, route = certifier.first.variables, Route(certifier.form)
        if self.start.arrays and isinstance(certifier.form.terms[-1], Semidefinite):
            y = certifier.lowered.with_duals(certifier.first.y, self.start.arrays)
            yield from self._follow(route, CentralPath(route.form, *route.forth(x, y)))
        if route.is_quick and not (certifier.status or certifier.has_ray):
            start = route.forth(x, None)[0]
            is_own = route.form is certifier.form
            units = certifier.units if is_own else units_of(route.form, start)
            with suppress(np.linalg.LinAlgError):
                yield from self._follow(route, HkmPath(route.form, start, units, certifier.tol))
        if not (certifier.status or certifier.has_ray):
            yield from self._follow(route, CentralPath(route.form, *route.forth(x, None)))

    def seek_feasibility(self, domain: Form) -> Work[bool]:
        certifier, route, progress = self.certifier, Route(domain), Stagnation()
        path = CentralPath(route.form, *route.forth(certifier.first.variables, None))
        while progress.idle < path.patience and (yield from self._step(path)):
            point = certifier.visit(*route.back(path.x, path.y))
            if certifier.check_feasible(point) or certifier.check_infeasible(point, point.y):
                break
            progress.record(path.remaining)
        return certifier.best.is_feasible

    def snapshot(self) -> Snapshot:
        snapshot = super().snapshot()
        if not self._unseen:
            return snapshot
        route, path = self._unseen
        x = route.back(path.x, path.y)[0] if route.sense < 0 else path.x
        return snapshot._replace(x=self.certifier.lowered.point(x[: self.certifier.form.cost.size]))

    def wrap_up(self) -> None:
        if self._unseen:
            (route, path), self._unseen, self.estimate = self._unseen, None, None
            self.certifier.visit(*route.back(path.x, path.y))

    def _follow(self, route: Route, path: Path) -> Work[None]:
        """Take steps, and have the points evaluated that may prove something."""
        certifier, progress, gaps = self.certifier, Stagnation(), Stagnation()
        while (yield from self._step(path)):
            fun = route.sense * path.value
            wanted = certifier.wanted_error(fun)
            self._unseen = route, path
            self.estimate = fun, path.infeasibility, path.products / (1 + abs(fun))
            is_due = self.is_watched or path.is_blocked or path.is_near(wanted)
            if is_due and self._judge(route, path, path.is_blocked):
                return
            progress.record(path.remaining)
            if path.is_near(wanted):
                gaps.record(certifier.checked.gap if certifier.checked else np.inf)
            patience = _PATIENCE_FOR_DIGITS if certifier.status else path.patience
            if (
                progress.idle >= patience
                or gaps.idle >= _PATIENCE_FOR_PROOF
                or path.is_spent(wanted)
            ):
                break
        self._judge(route, path, may_diverge=True)

    def _judge(self, route: Route, path: Path, may_diverge: bool) -> bool:
        """Propose what a step has reached, and say whether going on is of no use."""
        certifier, (x, y) = self.certifier, route.back(path.x, path.y)
        self._unseen = self.estimate = None
        if not np.isfinite(x @ x + y @ y):
            return True
        point = certifier.visit(x, y)
        may_be_inexact = len(certifier.form.terms) > 1
        if certifier.check_optimum(point, (), may_be_inexact) and certifier.is_accurate:
            return True
        if not may_diverge or certifier.checked:
            return False
        certifier.check_feasible(point)
        return certifier.check_infeasible(point, y) or certifier.check_ray(x, y)

    def _step(self, path: Path) -> Work[bool]:
        """Take a step, unless rounding has ended the path."""
        yield
        try:
            yield from path.step()
        except np.linalg.LinAlgError:
            return False
        self.nit += 1
        return bool(np.isfinite(path.x @ path.x) and path.remaining > _NOTHING_LEFT)

"""Which forms are solved along the central path, and what is proposed to the certifier."""

from collections.abc import Callable

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.conic.engine import ConicEngine, Stagnation, Work
from subgrad.methods.conic.expansion import Expansion
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.semidefinite.term import Semidefinite
from subgrad.methods.conic.terms.cones import SecondOrderCones
from subgrad.methods.conic.terms.piecewise import Piecewise
from subgrad.methods.conic.terms.singular import SingularValueCone
from subgrad.methods.conic.terms.sums import Sum
from subgrad.methods.interior_point.dual import DualForm, pivots
from subgrad.methods.interior_point.sparse import has_sparse_system
from subgrad.methods.interior_point.steps import CentralPath, equality_rows

_LARGEST_SYSTEM = 6000
# Steps without progress after which a path is given up; fewer once `tol` is met.
_PATIENCE, _PATIENCE_FOR_DIGITS = 8, 1
_NOTHING_LEFT = 1e-30
_NATIVE_TERMS = (Piecewise, SecondOrderCones, Semidefinite)


class InteriorPoint(ConicEngine):
    """A step is one predictor and corrector. The path is followed from a warm start, then cold."""

    name = "interior_point"
    default_max_iter = 500

    @classmethod
    def declines_form(cls, form: Form) -> str | None:
        if form.matrix.operators:
            return "a large LinearOperator"
        for term in form.terms:
            is_piecewise = isinstance(term, Sum) and term.is_piecewise
            if not (is_piecewise or isinstance(term, (*_NATIVE_TERMS, SingularValueCone))):
                return "terms other than piecewise linear ones, squares, 2-norms and lambda_max"
        return None

    @staticmethod
    def affords(form: Form) -> bool:
        """Whether the Newton system of the form, or of its dual, is cheap enough for `auto`."""
        return min(_system_orders(form)) <= _LARGEST_SYSTEM or has_sparse_system(form)

    def optimise(self) -> Work[None]:
        certifier = self.certifier
        x = certifier.first.variables
        if self.start.arrays and isinstance(certifier.form.terms[-1], Semidefinite):
            y = certifier.lowered.with_duals(certifier.first.y, self.start.arrays)
            yield from self._follow(certifier.form, x, y, self._judge)
        if not (certifier.status or certifier.has_ray):
            yield from self._follow(certifier.form, x, None, self._judge)

    def seek_feasibility(self, domain: Form) -> Work[bool]:
        certifier = self.certifier

        def judge(x: Array, y: Array, is_blocked: bool) -> bool:
            point = certifier.visit(x, y)
            return certifier.check_feasible(point) or certifier.check_infeasible(point, y)

        yield from self._follow(domain, certifier.first.variables, None, judge)
        return certifier.best.is_feasible

    def _judge(self, x: Array, y: Array, is_blocked: bool) -> bool:
        """Propose what a step has reached, and say whether going on is of no use."""
        certifier = self.certifier
        point = certifier.visit(x, y)
        if certifier.check_optimum(point) and certifier.is_accurate:
            return True
        if not is_blocked or certifier.checked:
            return False
        certifier.check_feasible(point)
        return certifier.check_infeasible(point, y) or certifier.check_ray(x, y)

    def _follow(
        self, form: Form, x: Array, y: Array | None, judge: Callable[[Array, Array, bool], bool]
    ) -> Work[None]:
        n, expansion, dual = x.size, None, None
        if not all(isinstance(term, _NATIVE_TERMS) for term in form.terms):
            expansion = Expansion(form)
            form = expansion.form
            x, y = np.pad(x, (0, form.cost.size - n)), None
        primal_order, dual_order = _system_orders(form)
        is_dual = 2 * dual_order < primal_order or dual_order <= _LARGEST_SYSTEM < primal_order
        if is_dual and not has_sparse_system(form):
            dual = DualForm(form)
            form, (x, y) = dual.form, dual.from_primal(x, y)
        path, progress = CentralPath(form, x, y), Stagnation()
        while path.remaining > _NOTHING_LEFT:
            yield
            try:
                yield from path.step()
            except np.linalg.LinAlgError:
                return
            x, y = dual.to_primal(path.x, path.y) if dual else (path.x, path.y)
            if not np.isfinite(x @ x + y @ y):
                return
            yield
            self.nit += 1
            if judge(x[:n], expansion.multipliers(y) if expansion else y, path.is_blocked):
                return
            progress.record(path.remaining)
            if progress.idle >= (_PATIENCE_FOR_DIGITS if self.certifier.status else _PATIENCE):
                return


def _system_orders(form: Form) -> tuple[int, int]:
    """The orders of the Newton systems of the form and of its dual."""
    rows, variables = form.matrix.shape
    order = variables + equality_rows(form).size
    is_conic = all(isinstance(term, _NATIVE_TERMS) for term in form.terms)
    if not (is_conic and isinstance(form.terms[-1], Semidefinite)):
        return order, order
    count = pivots(form)[0].size
    # A dual without variables is of no use.
    return order, rows + variables - 2 * count if count < rows else order

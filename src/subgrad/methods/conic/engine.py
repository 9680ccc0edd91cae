"""What the engines that work on a lowered model have in common."""

from collections.abc import Generator, Iterator
from typing import Any, TypeVar

import numpy as np

from subgrad.errors import ModelError
from subgrad.methods.conic.certifier.certifier import Certifier
from subgrad.methods.conic.certifier.points import Point
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.lowering.rewriter import unsupported
from subgrad.methods.engine import Engine, Outcome, Settings, Snapshot, Start
from subgrad.methods.status import Status
from subgrad.model.model import Model

Value = TypeVar("Value")
#: A computation that pauses after each step, or each short piece of one.
Work = Generator[None, None, Value]

# A point this far out, in the form's units, is much larger than the data suggests.
_FAR_OUT = 1e6

_OVERFLOW = "The iterates overflowed, so x is the best point before that; rescale the data."
_NO_FEASIBLE_POINT = (
    "Found neither a feasible point nor a proof that there is none; check whether the constraints "
    "conflict, or leave almost no room."
)
_NO_ROOM = (
    "The objective falls without limit if any point is feasible, but the curved constraints leave "
    "no room to show that; check whether they can hold exactly."
)
_VERY_LARGE = (
    "Progress stopped with x very large: the objective may fall without limit along a curve, or "
    "columns may be nearly dependent; add bounds, or centre the data."
)


class ConicEngine(Engine):
    """Proposes points, multipliers and rays. The `certifier` alone decides what they prove.

    Given the certifier of an engine that has given up, it goes on from that one's work.
    """

    def __init__(
        self,
        model: Model,
        start: Start,
        settings: Settings,
        options: Any,
        certifier: Certifier | None = None,
    ) -> None:
        super().__init__(model, start, settings, options)
        self.start = start
        self.certifier = certifier or Certifier(model, start, settings.tol)
        if (obstacle := self.declines_form(self.certifier.form)) is not None:
            raise ModelError(
                f"method {self.name!r} cannot take {obstacle}; use method='alm', which can"
            )
        self.certifier.method, self.nfev = self.name, self.certifier.evaluations
        #: The last point of an earlier engine, if that is worth going on from.
        self.inherited: Point | None = None
        if self.certifier.recommended or self.certifier.best is not self.certifier.first:
            self.inherited = self.certifier.recommended or self.certifier.answer
        #: Whether the user looks at each step's point. If not, an engine that has not had its
        #: point evaluated may show the value, infeasibility and gap of its own `estimate`.
        self.is_watched = settings.has_callback or settings.target is not None
        self.estimate: tuple[float, float, float] | None = None
        self.has_overflowed = False
        self._message = ""
        self._work = self._run()

    @classmethod
    def declines(cls, model: Model) -> str | None:
        return unsupported(model.atoms)

    @classmethod
    def declines_form(cls, form: Form) -> str | None:
        """The same for what only the lowered model shows."""
        return None

    def begin(self) -> None:
        """Forget any work on the certifier's earlier form."""

    def optimise(self) -> Work[None]:
        """Work until the certifier has a ray or a good enough answer, or there is no progress."""
        raise NotImplementedError

    def seek_feasibility(self, domain: Form) -> Work[bool]:
        """Propose a point of `domain`, or a proof that it has none. Return whether it has one."""
        raise NotImplementedError

    def wrap_up(self) -> None:
        """Propose any point that a limit or Ctrl-C would lose."""

    def advance(self, steps: int) -> Status | None:
        goal = self.nit + steps
        with np.errstate(all="ignore"):
            while True:
                before, status = self.nit, next(self._work)
                self.nfev = self.certifier.evaluations
                if status or not before < self.nit < goal:
                    return status

    def snapshot(self) -> Snapshot:
        certifier = self.certifier
        point = certifier.answer if certifier.status else certifier.latest
        bound = certifier.answer.lower_bound
        if self.estimate and not (self.is_watched or certifier.status):
            return Snapshot(point.x, *self.estimate, bound, is_estimate=True)
        return Snapshot(point.x, point.fun, point.violation, point.gap, bound)

    def outcome(self) -> Outcome:
        with np.errstate(all="ignore"):
            self.wrap_up()
        point, lowered = self.certifier.answer, self.certifier.lowered
        multipliers, arrays = lowered.multipliers(point.y), lowered.dual_factors(point.y)
        return Outcome(
            point.x, multipliers, point.rows, point.gap, point.lower_bound, self._message, arrays
        )

    def _run(self) -> Iterator[Status | None]:
        certifier = self.certifier
        if not certifier.has_ray:
            yield from self.optimise()
        if certifier.restore_distant_rows():
            self.inherited, self.has_overflowed = None, False
            self.begin()
            yield from self.optimise()
        is_feasible = certifier.best.is_feasible
        if certifier.has_ray and not (
            certifier.status or certifier.check_feasible(certifier.first)
        ):
            is_feasible = yield from self.seek_feasibility(certifier.domain)
            if is_feasible and not certifier.status and (inner := certifier.inner_domain()):
                yield from self.seek_feasibility(inner)
        if not certifier.status:
            self._message = self._why_undecided(is_feasible)
        yield certifier.status or (
            Status.NUMERICAL_ERROR if self.has_overflowed else Status.STALLED
        )

    def _why_undecided(self, is_feasible: bool) -> str:
        certifier = self.certifier
        if self.has_overflowed:
            return _OVERFLOW
        if not is_feasible:
            return _NO_FEASIBLE_POINT
        if certifier.has_ray:
            return _NO_ROOM
        points = (certifier.best, certifier.latest)
        is_far = any(np.abs(each.variables / certifier.units.x).max() > _FAR_OUT for each in points)
        return _VERY_LARGE if is_far else ""

"""A whole run: the search for an optimum and, if x runs away, for a ray and a feasible point."""

from collections.abc import Generator, Iterator

import numpy as np

from subgrad.methods.engine import Start
from subgrad.methods.low_rank import rays
from subgrad.methods.low_rank.form import PencilForm
from subgrad.methods.low_rank.iteration import Iteration
from subgrad.methods.status import Status
from subgrad.model.model import Model

_RAY_TOLERANCE = 1e-6


class Search:
    """`main` is the search for an optimum. Its best point is the one to return."""

    def __init__(self, model: Model, start: Start, tol: float, rank: int | None) -> None:
        self._start, self._tol, self._rank = start, tol, rank
        self.main = Iteration(PencilForm(model), start, tol, rank)
        self.iterations = [self.main]

    def run(self) -> Iterator[Status | None]:
        """Yield None after each short piece of work, and at last how the run ended."""
        main = self.main
        for status in main.run():
            is_first_doubt = main.runs_away and len(self.iterations) == 1
            if main.has_ray or (is_first_doubt and (yield from self._finds_ray())):
                yield (yield from self._conclude_from_ray())
            yield status

    def _finds_ray(self) -> Generator[None, None, bool]:
        main = self.main
        model = rays.ray_model(main.form, main.x)
        x = np.clip(main.x, model.variable.lower, model.variable.upper)
        search = self._begin(PencilForm(model), Start(x), _RAY_TOLERANCE)
        tried = None
        for status in search.run():
            if search.latest is not tried:
                tried = search.latest
                if rays.proves_unbounded(main.form, main.latest.dual, tried.x):
                    return True
            if status:
                break
            yield
        return False

    def _conclude_from_ray(self) -> Generator[None, None, Status]:
        """A ray proves the problem unbounded only once some point is feasible."""
        search, status = self.main, Status.STALLED
        if not search.is_surely_feasible:
            # The trace of the negated matrix is an objective that cannot be unbounded.
            pencil = search.form.pencil
            form = search.form.with_cost(-pencil.adjoint(1.0 * (pencil.rows == pencil.columns)))
            search = self._begin(form, Start(self._start.x), self._tol)
            for ending in search.run():
                if search.feasible or ending:
                    status = ending or status
                    break
                yield
        point = search.feasible
        if status is Status.INFEASIBLE:
            self.main.best, self.main.lower_bound = search.best._replace(rows=None), np.inf
            return status
        if point is None or not search.is_surely_feasible:
            return Status.STALLED
        self.main.best = point._replace(gap=np.inf, multipliers=0 * point.multipliers, rows=None)
        return Status.UNBOUNDED

    def _begin(self, form: PencilForm, start: Start, tol: float) -> Iteration:
        self.iterations.append(Iteration(form, start, tol, self._rank))
        return self.iterations[-1]

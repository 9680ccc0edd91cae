"""A whole run: the search for an optimum and, if x runs away, for a ray and a feasible point."""

from collections.abc import Generator, Iterator

import numpy as np

from subgrad.methods.engine import Start
from subgrad.methods.low_rank import rays
from subgrad.methods.low_rank.iteration import Iteration
from subgrad.methods.status import Status
from subgrad.model.model import Model

_RAY_TOLERANCE = 1e-6


class Search:
    """`result` is the iteration whose best point is to be returned."""

    def __init__(self, model: Model, start: Start, tol: float, rank: int | None) -> None:
        self._model, self._start, self._tol, self._rank = model, start, tol, rank
        self.result = self._main = Iteration(model, start, tol, rank)
        self.iterations = [self._main]

    def run(self) -> Iterator[Status | None]:
        """Yield None after each short piece of work, and at last how the run ended."""
        main = self._main
        for status in main.run():
            is_first_doubt = main.runs_away and len(self.iterations) == 1
            if main.has_ray or (is_first_doubt and (yield from self._finds_ray())):
                yield (yield from self._conclude_from_ray())
            yield status

    def _finds_ray(self) -> Generator[None, None, bool]:
        main = self._main
        model = rays.ray_model(main.form, main.x)
        x = np.clip(main.x, model.variable.lower, model.variable.upper)
        search = self._begin(model, Start(x), _RAY_TOLERANCE)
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
        model, search = self._model, self._main
        if search.feasible is None:
            anywhere = Model(0 * model.variable[0], model.constraints)
            self.result = search = self._begin(anywhere, Start(self._start.x), self._tol)
            for status in search.run():
                if search.feasible:
                    break
                if status:
                    return status
                yield
        assert search.feasible is not None
        search.best = search.feasible._replace(gap=np.inf, multipliers=0 * search.best.multipliers)
        search.lower_bound = -np.inf
        return Status.UNBOUNDED

    def _begin(self, model: Model, start: Start, tol: float) -> Iteration:
        self.iterations.append(Iteration(model, start, tol, self._rank))
        return self.iterations[-1]

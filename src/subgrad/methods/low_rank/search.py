"""A whole run: the search for an optimum and, if x runs away, for a ray and a feasible point."""

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.conic.factored.form import PencilForm
from subgrad.methods.engine import Start
from subgrad.methods.low_rank.iteration import FactorIteration
from subgrad.methods.status import Status
from subgrad.model.atoms.eigenvalue import LambdaMax
from subgrad.model.model import Model
from subgrad.model.variable import Variable

_RAY_TOLERANCE = 1e-6


class LowRankSearch:
    """`main` is the search for an optimum. Its certifier holds the answer."""

    def __init__(self, model: Model, start: Start, tol: float, rank: int | None) -> None:
        self._start, self._tol, self._rank = start, tol, rank
        self.main = FactorIteration(PencilForm(model), start, tol, rank)
        self.iterations = [self.main]

    def run(self) -> Iterator[Status | None]:
        """Yield None after each short piece of work, and at last how the run ended."""
        main, certifier = self.main, self.main.certifier
        for status in main.run():
            if main.runs_away and len(self.iterations) == 1 and not certifier.has_ray:
                yield from self._seek_ray()
            if certifier.has_ray:
                if not certifier.status:
                    yield from self._seek_feasibility()
                yield certifier.status or Status.STALLED
            yield status

    def _seek_ray(self) -> Generator[None, None, None]:
        main = self.main
        model = _ray_model(main.form, main.x)
        x = np.clip(main.x, model.variable.lower, model.variable.upper)
        search, tried = self._begin(PencilForm(model), Start(x), _RAY_TOLERANCE), None
        for status in search.run():
            latest = search.certifier.latest
            if (latest is not tried and main.certifier.check_ray(latest.x)) or status:
                return
            tried = latest
            yield

    def _seek_feasibility(self) -> Generator[None, None, None]:
        # The trace of the negated matrix is an objective that cannot be unbounded.
        pencil = self.main.form.pencil
        form = self.main.form.with_cost(-pencil.adjoint(1.0 * (pencil.rows == pencil.columns)))
        search = self._begin(form, Start(self._start.x), self._tol)
        for status in search.run():
            if search.certifier.has_feasible_point or status:
                break
            yield
        self.main.certifier.adopt_feasibility(search.certifier)

    def _begin(self, form: PencilForm, start: Start, tol: float) -> FactorIteration:
        self.iterations.append(FactorIteration(form, start, tol, self._rank))
        return self.iterations[-1]


def _ray_model(form: PencilForm, x: Array) -> Model:
    """The search for the direction, as steep as x, that leads deepest into the matrix's cone."""
    signs = (np.where(np.isinf(bound), bound, 0.0) for bound in (form.lower, form.upper))
    ray = Variable(x.size, *signs)
    pencil = replace(form.pencil, constant=np.zeros_like(form.pencil.constant))
    rows = [form.rows @ ray == 0] if form.offsets.size else []
    return Model(LambdaMax(pencil, ray).expression(), [ray @ form.cost == form.cost @ x, *rows])

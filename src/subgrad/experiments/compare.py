"""Several methods on one problem, under one budget."""

import html
import os
from dataclasses import dataclass
from typing import Any

from subgrad import catalog
from subgrad.atomic import write_atomically
from subgrad.errors import ModelError
from subgrad.experiments.contender import contenders
from subgrad.experiments.grid import Field, Grid
from subgrad.experiments.paper import RESTARTED, SETTINGS, relative_gap
from subgrad.experiments.plots import convergence_figure
from subgrad.experiments.sequence import last_point
from subgrad.figures import save_figure
from subgrad.methods.status import Status
from subgrad.solve.problem import Problem
from subgrad.solve.result import Result

_DEFAULT_METHODS = (*((each.method, each.options) for each in SETTINGS + RESTARTED), "auto")
_COLUMNS = (
    Field("method"), Field("value", ".8g"), Field("infeasibility", ".1e"), Field("gap", ".1e"),
    Field("steps", "d"), Field("evaluations", "d"), Field("seconds", ".3f"), Field("status"),
    Field("last value", ".8g"), Field("last infeasibility", ".1e"), Field("last gap", ".1e"),
)  # fmt: skip
_PRINTED = (
    "method", "last value", "last infeasibility", "last gap", "steps", "evaluations", "seconds",
    "status",
)  # fmt: skip


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. It prints as a table, in a terminal and in a notebook.

    Attributes
    ----------
    name : str
        The problem's name.
    optimum : float or None
        The optimum as given, or else the value of the first run that ended `optimal`.
    results : dict
        The Result of each method, by label. A run that an oracle broke off keeps its best one.
    errors : dict
        The exception of each method that failed, by label.
    """

    name: str
    optimum: float | None
    results: dict[str, Result]
    errors: dict[str, Exception]

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The table, one dictionary a method. A gap is |value − optimum| / (1 + the larger).

        `value`, `infeasibility` and `gap` are at `result.x`. The three that begin with `last` are
        where the plot ends, and are the ones printed. They differ for `sg` and `pds`, which return
        their best nearly feasible iterate.
        """
        titles = [column.title for column in _COLUMNS]
        return [dict(zip(titles, row, strict=True)) for row in self._grid().rows]

    def __repr__(self) -> str:
        return f"{self._title()}\n{self._grid().only(_PRINTED).text()}"

    def _repr_html_(self) -> str:
        return f"<p><b>{html.escape(self._title())}</b></p>\n{self._grid().only(_PRINTED).html()}"

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table as CSV.

        Parameters
        ----------
        path : path-like
            The file, which is replaced atomically.
        """
        grid = self._grid()
        rows = [[self.name, *row] for row in grid.rows]
        write_atomically(path, Grid([Field("problem"), *grid.columns], rows).csv())

    def plot(self, path: str | os.PathLike[str] | None = None, against: str = "steps") -> Any:
        """Plot the gap (or the value, with no optimum) and the infeasibility along each run.

        Parameters
        ----------
        path : path-like, optional
            A PNG, SVG or PDF file to save it to.
        against : {"steps", "evaluations", "time"}
            The horizontal axis.

        Returns
        -------
        matplotlib.figure.Figure
        """
        figure = convergence_figure(self.name, self.results, self.optimum, against)
        if path is not None:
            save_figure(figure, path)
        return figure

    def _title(self) -> str:
        return self.name + ("" if self.optimum is None else f", optimum {self.optimum:.9g}")

    def _grid(self) -> Grid:
        rows = []
        for label in self.results | self.errors:
            result, error = self.results.get(label), self.errors.get(label)
            cost: list[Any] = [None] * 3
            answer = last = cost
            if result is not None:
                answer = self._with_gap(result.fun, result.infeasibility)
                last = self._with_gap(*last_point(result))
                cost = [result.nit, result.nfev, result.time]
            status = (
                str(result.status) if result is not None and error is None else f"failed: {error}"
            )
            rows.append([label, *answer, *cost, status, *last])
        return Grid(_COLUMNS, rows)

    def _with_gap(self, value: float, infeasibility: float) -> list[Any]:
        return [value, infeasibility, relative_gap(value, self.optimum)]


def compare(
    problem: Problem | catalog.Entry | str,
    methods: Any = None,
    *,
    name: str | None = None,
    optimum: float | None = None,
    **settings: Any,
) -> Comparison:
    """Run several methods on one problem.

    Parameters
    ----------
    problem : Problem, catalog entry or catalog name
        An entry brings its own start and optimum.
    methods : list or dict, optional
        Each is a name, ``"pds:s=1.5,delta=0.9"`` or ``("pds", {"s": 1.5})``; a dictionary gives
        them labels. By default the paper's six settings, our three restarted ones and `auto`.
    name : str, optional
        The title of the table and the plot.
    optimum : float, optional
        The true optimum, for the gaps.
    **settings
        Arguments of `Problem.solve` for every method: the budget `max_iter` or `time_limit`,
        `x0`, `tol`, `verbose` and so on.

    Returns
    -------
    Comparison
        A method that fails is listed with its error. Ctrl-C keeps the runs so far.
    """
    if isinstance(problem, str):
        name, problem = name or problem, catalog.load(problem)
    if isinstance(problem, catalog.Entry):
        settings = {"x0": problem.x0} | settings
        optimum = problem.optimum if optimum is None else optimum
        problem = problem.problem
    if not isinstance(problem, Problem):
        raise ModelError(f"compare takes a Problem or a catalog name, not {type(problem).__name__}")
    results: dict[str, Result] = {}
    errors: dict[str, Exception] = {}
    for label, method, options in contenders(_DEFAULT_METHODS if methods is None else methods):
        try:
            results[label] = problem.solve(method, **(settings | dict(options)))
        except KeyboardInterrupt:
            break
        except Exception as error:
            errors[label] = error
            if isinstance(partial := getattr(error, "result", None), Result):
                results[label] = partial
            continue
        if results[label].status is Status.INTERRUPTED and "callback" not in settings:
            break
    if optimum is None:
        optimum = next((r.fun for r in results.values() if r.status is Status.OPTIMAL), None)
    return Comparison(name or "problem", optimum, results, errors)

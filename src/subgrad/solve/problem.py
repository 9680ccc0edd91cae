"""The problem that users state and solve."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from subgrad.errors import ModelError
from subgrad.methods.engine import Settings, check_range
from subgrad.model.constraint import Constraint
from subgrad.model.data import finite_number, whole_number
from subgrad.model.expression import Expression
from subgrad.model.model import Model
from subgrad.model.variable import Variable
from subgrad.solve.choice import choose
from subgrad.solve.driver import Controls, drive
from subgrad.solve.history import Progress
from subgrad.solve.result import Result
from subgrad.solve.start import make_start


class Problem:
    """Minimise a convex scalar `objective` subject to `constraints` and the Variable's bounds."""

    def __init__(
        self, objective: Expression | float, constraints: Iterable[Constraint] | Constraint = ()
    ) -> None:
        self._model = Model(objective, constraints)

    @property
    def objective(self) -> Expression:
        return self._model.objective

    @property
    def constraints(self) -> list[Constraint]:
        return list(self._model.constraints)

    @property
    def variable(self) -> Variable:
        return self._model.variable

    def __repr__(self) -> str:
        return "<Problem: {} variables, {} inequality rows, {} equality rows>".format(
            *self._model.sizes
        )

    def solve(
        self,
        method: str = "auto",
        *,
        x0: Any = None,
        warm_start: Result | None = None,
        tol: float = 1e-6,
        max_iter: int | None = None,
        time_limit: float | None = None,
        target: float | None = None,
        callback: Callable[[Progress], Any] | None = None,
        verbose: bool = False,
        executor: Executor | None = None,
        **options: Any,
    ) -> Result:
        """Solve the problem.

        Parameters
        ----------
        method : str
            `auto`, `bundle`, `alm`, `low_rank`, or the paper's `sg`, `single_dsg`, `multi_dsg`,
            `pds` and `subgradient`.
        x0 : array of shape (n,), optional
            The start, moved into the bounds. By default the point of the bounds nearest 0.
        warm_start : Result, optional
            An earlier result, whose point and multipliers are reused.
        tol : float
            The tolerance on each row and on the gap that `optimal` requires.
        max_iter : int, optional
            The most steps to take.
        time_limit : float, optional
            The most seconds to run.
        target : float, optional
            Stop at a feasible point whose value is this low.
        callback : callable, optional
            Called with a `Progress`; returning True stops the run. The paper's methods call it at
            the history's steps and at least twice a second, and the others at every step.
        verbose : bool
            Show live progress on standard error.
        executor : concurrent.futures.Executor, optional
            Evaluates the problem's oracles side by side.
        **options
            The method's own options.

        Raises
        ------
        ModelError
            If an argument is invalid, or the method cannot take the problem.
        OracleError
            If an oracle fails; its `result` holds the best result so far.
        """
        check_range("tol", tol, 0)
        if callback is not None and not callable(callback):
            raise ModelError(f"callback must be a function, not {type(callback).__name__}")
        if executor is not None and not hasattr(executor, "submit"):
            raise ModelError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
        if time_limit is not None and time_limit != np.inf:
            check_range("time_limit", time_limit, 0, closed=True)
        controls = Controls(
            max_iter=None if max_iter is None else whole_number(max_iter, "max_iter", least=0),
            time_limit=None if time_limit in (None, np.inf) else time_limit,
            callback=callback,
            verbose=verbose,
        )
        target = None if target is None else finite_number(target, "target")
        choice = choose(self._model, method, options)
        start = make_start(self._model, choice.name, x0, warm_start)
        settings = Settings(float(tol), target, executor, controls.time_limit)
        return drive(self._model, choice, start, settings, controls)

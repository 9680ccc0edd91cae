"""The problem that users state and solve."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from functools import cached_property
from typing import Any

import numpy as np

from subgrad.errors import ModelError, OracleError
from subgrad.methods.engine import Settings, check_range
from subgrad.model.atoms.oracle import number_oracles
from subgrad.model.constraint import Constraint
from subgrad.model.data import finite_number, whole_number
from subgrad.model.expression import Expression, as_expression
from subgrad.model.graph import with_arguments
from subgrad.model.model import Model
from subgrad.model.objective import Objective
from subgrad.model.shared import require_unchanged
from subgrad.model.variable import Variable
from subgrad.solve.checkpoint import Checkpoint
from subgrad.solve.choice import choose
from subgrad.solve.driver import Controls, drive
from subgrad.solve.history import Progress
from subgrad.solve.presentation import presented, presenting
from subgrad.solve.result import Result
from subgrad.solve.start import make_start

_MOST_PRINTED = 20


class Problem:
    """An objective to optimise, subject to constraints and to the variables' bounds.

    ``print(problem)`` shows how it was written.

    Parameters
    ----------
    objective : Minimize, Maximize or Expression
        A bare expression, a convex scalar, is minimised.
    constraints : Constraint or iterable of Constraint
    """

    def __init__(
        self,
        objective: Objective | Expression | float,
        constraints: Iterable[Constraint] | Constraint = (),
    ) -> None:
        self._model = Model(objective, constraints)
        self._objective = (
            objective if isinstance(objective, Objective) else as_expression(objective)
        )
        self._constraints = self._model.stated_constraints

    def __getstate__(self) -> dict[str, Any]:
        # The model is made again. Atoms go first, lowest first, so that pickle never goes deep.
        state = {"_atoms": [self._model.stated(atom) for atom in self._model.atoms]} | vars(self)
        return {name: each for name, each in state.items() if name not in ("_model", "_digests")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self).pop("_atoms", None)

    @cached_property
    def _model(self) -> Model:
        return Model(self._objective, self._constraints)

    @cached_property
    def _digests(self) -> list[int]:
        return [each.first_digest for each in self.variables]

    @property
    def objective(self) -> Any:
        """The objective as it was given."""
        return self._objective

    @property
    def constraints(self) -> list[Constraint]:
        """The constraints, each once."""
        return list(self._model.stated_constraints)

    @property
    def variables(self) -> list[Variable]:
        """The variables in the order of their creation, which is their order in ``result.x``."""
        return list(self._model.layout.variables)

    @property
    def variable(self) -> Variable:
        """The variable of a problem that has only one."""
        first, *others = self.variables
        if others:
            raise ModelError(f"the problem has {1 + len(others)} variables; use problem.variables")
        return first

    def __repr__(self) -> str:
        return "<Problem: {} variables, {} inequality rows, {} equality rows>".format(
            *self._model.sizes
        )

    def __str__(self) -> str:
        goal = (
            self._objective.expression
            if isinstance(self._objective, Objective)
            else self._objective
        )
        sections: dict[str, list[Any]] = {
            "minimize" if self._model.sense > 0 else "maximize": [goal],
            "subject to": self.constraints,
            "over": self.variables,
        }
        lines = []
        for heading, items in sections.items():
            texts = [
                i.declaration() if heading == "over" else str(i) for i in items[:_MOST_PRINTED]
            ]
            if len(items) > _MOST_PRINTED:
                texts.append(f"... and {len(items) - _MOST_PRINTED:,} more")
            lines += [f"{'' if k else heading:<12}{text}" for k, text in enumerate(texts)]
        return "\n".join(lines)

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
        keep_cuts: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> Result:
        """Solve the problem.

        Parameters
        ----------
        method : str
            `auto`, `bundle`, `alm`, `clarabel`, `interior_point`, `low_rank`, or the paper's `sg`,
            `single_dsg`, `multi_dsg`, `pds` and `subgradient`.
        x0 : array or dict, optional
            The start, flat like ``result.x`` or by Variable, moved into the bounds. By default
            the point of the bounds nearest 0.
        warm_start : Result, optional
            An earlier result, whose point and multipliers are reused.
        tol : float
            The tolerance on each row and on the gap that `optimal` requires.
        max_iter : int, optional
            The most steps to take.
        time_limit : float, optional
            The most seconds to run.
        target : float, optional
            Stop at a feasible point whose value is this good.
        callback : callable, optional
            Called with a `Progress`; returning True stops the run. The paper's methods call it at
            the history's steps and at least twice a second, and the others at every step.
        verbose : bool
            Show progress, with both bounds, on standard error: in whole lines off a terminal.
        executor : concurrent.futures.Executor, optional
            Evaluates the problem's oracles side by side.
        keep_cuts : bool
            Reuse the cuts of `warm_start`. You vouch that each oracle expression that the two
            problems share is still the same function. Cuts from a file are tested first, and
            left unused, with a warning, if they belong to other functions.
        checkpoint : str or path, optional
            Keep a saved result there, with its cuts: as often as takes under 5% of the run, at
            any ending, and on SIGTERM if this is the main thread.
        **options
            The method's own options. With an ``oracle(..., samples=N)``, also `max_passes`,
            `batch_size` and `seed`.

        Returns
        -------
        Result
            Whatever the status.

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
            callback=None if callback is None else presenting(callback, self._model),
            verbose=verbose,
            checkpoint=None if checkpoint is None else Checkpoint(checkpoint),
            kept=warm_start if keep_cuts else None,
        )
        target = None if target is None else self._model.sense * finite_number(target, "target")
        self._follow_bounds()
        number_oracles(self._model.atoms)
        require_unchanged(with_arguments(self._model.expressions, self._model.atoms))
        choice = choose(self._model, method, options)
        start = make_start(self._model, choice.name, x0, warm_start)
        limits = controls.time_limit, controls.max_iter
        settings = Settings(float(tol), target, executor, *limits, callback is not None)
        try:
            return presented(drive(self._model, choice, start, settings, controls), self._model)
        except OracleError as error:
            if error.result is not None:
                error.result = presented(error.result, self._model)
            raise

    def _follow_bounds(self) -> None:
        """Make the model again if a variable's bounds have been changed."""
        pairs = zip(self.variables, self._digests, strict=True)
        changed = [each for each, digest in pairs if each.bounds_digest() != digest]
        for each in changed:
            if not each.accept_bounds() and self._model.may_rest_on_signs:
                raise ModelError(
                    f"the bounds of {each} no longer keep it {each.sign}, and this model may be "
                    "convex only while they do; make a new Variable, and write the model again"
                )
        if changed:
            self._model = Model(self._objective, self._constraints)
            self._digests = [each.bounds_digest() for each in self.variables]

"""The contract between a method and the driver."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError, OracleError
from subgrad.methods.status import Status
from subgrad.model.atoms.base import Atom
from subgrad.model.data import finite_number
from subgrad.model.graph import atoms_of
from subgrad.model.model import Model


@dataclass(frozen=True)
class Start:
    """Where a run begins."""

    x: Array  # within the bounds, and the engine's own copy
    # From a warm start: one number for each constraint row, in the model's order.
    multipliers: Array | None = None
    # From a warm start by the same method: its Outcome.memory and Outcome.arrays.
    memory: Mapping[str, float] = field(default_factory=dict)
    arrays: Mapping[Atom, Array] = field(default_factory=dict)
    # The user gave no point, so an engine may start elsewhere if a function is not finite at x.
    is_default: bool = False
    cuts: Any = None  # with keep_cuts: the warm start's Outcome.cuts
    # In their place, for an engine that runs `bundle` on a model of its own: given that model, it
    # tests the cuts of a file, by calling the oracles, and returns them or None.
    saved_cuts: Callable[[Model], Any] | None = None


@dataclass(frozen=True)
class Settings:
    """The arguments of `solve` that engines need. The driver enforces the limits."""

    tol: float = 1e-6
    # The driver tests each snapshot against it; an engine may notice it sooner.
    target: float | None = None
    executor: Executor | None = None
    time_limit: float | None = None  # for an engine that would cut a long step short
    max_iter: int | None = None  # for an engine whose steps run ahead of the driver
    has_callback: bool = False  # the user will look at each snapshot's x

    def after(self, seconds: float, steps: int) -> "Settings":
        """These settings, with what is then left of the limits."""
        return replace(
            self,
            time_limit=None if self.time_limit is None else self.time_limit - seconds,
            max_iter=None if self.max_iter is None else self.max_iter - steps,
        )


class Snapshot(NamedTuple):
    """The current point of the method's own sequence, on the unscaled problem."""

    x: Array
    fun: float
    infeasibility: float  # as the method measures it; at least the largest violation of a row
    gap: float = np.inf
    lower_bound: float = -np.inf  # the best proven so far, as in Outcome
    is_estimate: bool = False  # the model was not evaluated at x, so `fun` bounds nothing
    nodes: int = 0  # of a branch-and-bound tree
    price: float = 0.0  # by how much x's violations may have put `fun` below the optimum


@dataclass
class Outcome:
    """The best that an engine has to offer."""

    x: Array  # within the bounds
    multipliers: Array  # one for each constraint row, in the model's order
    # The model's rows at x, if an Evaluator gave them. Without them the driver evaluates the
    # model, so an engine that takes oracles must give them.
    rows: Array | None = None
    gap: float = np.inf
    lower_bound: float = -np.inf
    message: str = ""  # replaces the status's usual sentence
    # For an Oracle its recovered array; for a LambdaMax a factor R of its dual matrix R @ R.T.
    arrays: dict[Atom, Array] = field(default_factory=dict)
    memory: dict[str, float] = field(default_factory=dict)  # for a warm start; saved with it
    cuts: Any = None  # a KeptCuts, whose multipliers go with those above
    # The slope in x of the Lagrangian with those multipliers, without the bounds: it is positive
    # where a lower bound holds x. After `infeasible` the objective has no part in it.
    reduced_costs: Array | None = None
    method: str = ""  # whose answer this is, if the engine handed over to another
    tried: list[str] = field(default_factory=list)  # the others that worked on it
    has_exact_zeros: bool = False  # the engine has called `with_exact_zeros` itself
    nodes: int = 0  # of a branch-and-bound tree


@dataclass(frozen=True)
class NoOptions:
    """The options of a method that has none."""


class Engine:
    """One run of one method. The constructor should be quick, and call no oracle."""

    # A frozen dataclass of the method's options, which checks them in __post_init__.
    Options: ClassVar[Any] = NoOptions
    default_max_iter: ClassVar[int]
    # True if the driver may take many steps between snapshots. Otherwise it takes a snapshot,
    # and calls the callback, after each one, so a snapshot must cost little and call no oracle.
    runs_in_chunks: ClassVar[bool] = False
    # True if its multipliers at `optimal` are too rough to price a violation in `upper_bound`.
    has_rough_multipliers: ClassVar[bool] = False
    # True if, without a callback, the driver may ask for all the steps up to the history's next.
    # The engine then returns within about 50 ms, and tests the target itself.
    takes_many_steps: ClassVar[bool] = False
    # The method that is at work now, if the engine hands over to others.
    name = ""

    def __init__(self, model: Model, start: Start, settings: Settings, options: Any) -> None:
        self.model = model
        self.settings = settings
        self.options = options
        self.nit = 0  # steps taken
        self.nfev = 0  # evaluations of the model; each calls every oracle once

    @classmethod
    def declines(cls, model: Model) -> str | None:
        """What the method cannot take, as a noun phrase such as "oracle 'f'"; None if nothing."""
        return None

    @classmethod
    def suits(cls, model: Model) -> bool:
        """Whether `auto` should pick the method for a model that it does not decline."""
        return True

    def advance(self, steps: int) -> Status | None:
        """Take `steps` steps, counting them in `nit`, or fewer and say how the run ended.

        A call that does preparatory work may take no step; the driver then calls again.
        """
        raise NotImplementedError

    def snapshot(self) -> Snapshot:
        """The current point. The first call comes before any step, and may evaluate the start."""
        raise NotImplementedError

    def outcome(self) -> Outcome:
        """The best so far. Once a snapshot has succeeded, this works after any exception."""
        raise NotImplementedError

    def held_cuts(self) -> Any:
        """The outcome's cuts, for a checkpoint between steps. It must change no later step."""
        return None


def check_range(
    name: str, value: Any, low: float, high: float = np.inf, *, closed: bool = False
) -> None:
    """Require a number between `low` and `high`, which are allowed only if `closed`."""
    number = finite_number(value, f"the option {name}")
    if not (low <= number <= high if closed else low < number < high):
        if high == np.inf:
            allowed = f"{'at least' if closed else 'greater than'} {low:g}"
        else:
            allowed = f"in [{low:g}, {high:g}]" if closed else f"in ({low:g}, {high:g})"
        raise ModelError(f"the option {name} must be {allowed}, not {value!r}")


def _named(model: Model, position: int) -> str:
    """A constraint, by its position among the user's: a presolve may have left some out."""
    own = model.stated(model.constraints[position])
    places = (k for k, each in enumerate(model.stated_constraints) if each is own)
    return f"constraint {next(places, position)}"


def not_finite_at_start(model: Model, rows: Array) -> Exception:
    """The error for a start at which the model's rows, or else a subgradient, are not finite."""
    pieces = [rows[:1], *model.per_constraint(rows[1:])]
    position = next((i for i, piece in enumerate(pieces) if not np.isfinite(piece).all()), None)
    if position is None:
        subject, suspects = "a subgradient", model.atoms
    else:
        subject = _named(model, position - 1) if position else "the objective"
        suspects = atoms_of([model.expressions[position]])
    names = ", ".join(dict.fromkeys(map(str, suspects)))
    kind = OracleError if any(atom.name == "oracle" for atom in suspects) else ModelError
    return kind(
        f"{subject} is NaN or inf at the start (it uses {names or 'no atom'}); give an x0, or "
        "bounds, where every function is finite"
    )

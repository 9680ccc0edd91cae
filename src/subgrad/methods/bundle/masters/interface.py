"""A master problem, as the Python side of the loop sees it."""

from typing import ClassVar

from subgrad.arrays import Array
from subgrad.methods.bundle.certificate import Certificate
from subgrad.methods.bundle.cuts import Cuts
from subgrad.methods.bundle.layout import RowLayout
from subgrad.methods.bundle.loop import State
from subgrad.methods.bundle.masters.base import Aggregate
from subgrad.methods.bundle.metrics.base import DENSE_LIMIT, Metric
from subgrad.methods.engine import Settings
from subgrad.model.atoms.base import Atom
from subgrad.model.model import Model

Proven = tuple[Certificate, Aggregate]


class Master:
    """It reads the centre, the metric and the cuts, and fills the state's `solution`.

    It also fills the goal's `certificate`, from which alone a status follows.
    """

    is_exact: ClassVar[bool]  # it holds the atoms exactly, and the loop asks it to `solve`
    holds_separable: ClassVar[bool] = False  # it needs no cuts of a ridge or lasso penalty
    dense_limit: ClassVar[int] = DENSE_LIMIT  # variables, up to which its metric is full
    open_variables: int  # how many could hide a slope that only cuts would show
    state: State

    def __init__(self, model: Model, layout: RowLayout, settings: Settings) -> None:
        self.model, self.layout, self.settings = model, layout, settings

    def metric(self, cuts: Cuts) -> Metric:
        """Make the metric of its proximal term."""
        raise NotImplementedError

    def attach(self, state: State) -> None:
        self.state = state

    def enter_domain(self) -> bool:
        """The oracles have values at the centre and some atom has none. True if a step helps."""
        return False

    def begin(self) -> None:
        """Take the first metric from the cuts at the first centre."""

    def measure_by(self, widths: Array) -> None:
        """Take the scales from these widths of the variables' ranges, unless the metric is full."""
        raise NotImplementedError

    def restart(self, max_condition: float) -> None:
        """Forget the multipliers and most of the metric, and choose t afresh."""
        raise NotImplementedError

    def solve(self) -> int:
        """Answer the event SOLVE, with RESUME, RAY or FAILED."""
        raise NotImplementedError

    def observe(self) -> None:
        """Learn from a trial that has been cut and is about to be judged."""

    def raise_bound(self) -> Proven | None:
        """Answer the event BOUND, and say when the next is due. Returns what closes the gap."""
        raise NotImplementedError

    def shown_bound(self, is_final: bool) -> float:
        """A lower bound from all the cuts held, for a report. Later steps do not depend on it."""
        raise NotImplementedError

    def seek_bound(self) -> None:
        """Try, with no call, for a finite `lower_bound`."""
        raise NotImplementedError

    def leaves_slope(self) -> bool:
        """Whether its solution has a slope that it is too inaccurate to follow or to cancel."""
        return False

    def arrays(self, of_proof: bool) -> dict[Atom, Array]:
        """The exact atoms' dual factors, for the kept proof or else for the latest solution."""
        return {}

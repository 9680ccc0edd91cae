"""A run on a model with sampled oracles: batches, the bundle method on full passes, or both."""

import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from subgrad.errors import ModelError
from subgrad.methods.bundle.engine import Bundle
from subgrad.methods.engine import Engine, Outcome, Start
from subgrad.methods.relay import Relay
from subgrad.methods.sampled.batches import batch_count
from subgrad.methods.sampled.engine import OnBatches, Plan
from subgrad.methods.sampled.passes import FullPass, OutOfPasses, in_parts
from subgrad.methods.status import Status
from subgrad.methods.values import FromValues
from subgrad.model.atoms.oracle import SampledOracle, ValueOracle
from subgrad.model.data import whole_number

_FEW_SAMPLES = 1000  # up to which `auto` has no use for batches
_BATCH_SHARE = 0.25  # of the passes that the bundle method is expected to need
_FIRST_STEP = 0.3  # of the bundle method, over the iterate's distance from the average
_ZEROS_PASSES = 2  # that setting exact zeros may take
_OUT_OF_PASSES = (
    "Stopped at max_passes with no proof of optimality; raise it, or continue with warm_start."
)
_RAN_AWAY = (
    "Steps on batches kept reaching NaN or inf, or grew without end; bound the Variable to where "
    "the functions are finite, or look for a missing constraint."
)


@dataclass(frozen=True)
class SampledOptions:
    method: str  # auto, bundle, multi_dsg or pds
    own: Any  # that method's options
    max_passes: int | None = None
    batch_size: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for name, least in ("max_passes", 1), ("batch_size", 1), ("seed", 0):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole_number(given, name, least=least))


class Sampled(Relay):
    """A step is a batch, or in the bundle method a full pass."""

    default_max_iter = sys.maxsize  # each leg has its own
    _is_out_of_passes = False

    def legs(self, start: Start) -> Iterator[Engine]:
        model, settings, options = self.model, self.settings, self.options
        # The last check of a result may evaluate the model again for these.
        reserved = model.has_matrices + (settings.target is not None)
        most = (options.max_passes or math.inf) - reserved
        if most < 1:
            raise ModelError(f"with a target or an eigenvalue, max_passes must exceed {reserved}")
        atoms = [atom for atom in model.atoms if isinstance(atom, SampledOracle)]
        self._passes = [FullPass(a, most, options.batch_size, settings.executor) for a in atoms]
        self._tried: list[str] = []
        if length := self._passes_on_batches(start):
            self.name = options.method if options.method != "auto" else "pds"
            steps = batch_count(atoms, len(start.x), options.batch_size)
            scale, rho = getattr(options.own, "scale", 1.0), getattr(options.own, "rho", 0) or 1.0
            is_lazy, seed = self.name == "multi_dsg", options.seed or 0
            plan = Plan(self._passes, steps, seed, is_lazy, scale, rho, length)
            batches = OnBatches(model, start, settings, plan)
            if min(length, most, settings.time_limit or math.inf) < math.inf:
                batches.default_max_iter = sys.maxsize  # type: ignore[misc]
            yield batches
            if self.status in (Status.OPTIMAL, Status.TARGET_REACHED):
                return
            if length == math.inf:
                self.status = batches.finish() or self.status
                self._is_out_of_passes = self.status is Status.ITERATION_LIMIT and most < math.inf
                return
            if self.status is not Status.NUMERICAL_ERROR:
                x, step = batches.rule.mean.copy(), _FIRST_STEP * batches.rule.spread()
                start = Start(x, batches.multipliers, {"step": step})
            self._tried = [self.name]
        self.name, model = "bundle", in_parts(model, self._passes)
        has_values = any(isinstance(atom, ValueOracle) for atom in model.atoms)
        engine = FromValues if has_values else Bundle
        # The executor has the parts of a pass to work on.
        yield engine(model, start, replace(self.remaining(), executor=None), options.own)

    def advance(self, steps: int) -> Status | None:
        try:
            status = super().advance(steps)
            is_last = self.nit == self.settings.max_iter and isinstance(self.leg, OnBatches)
            return status or (self.leg.finish() if is_last else None)  # type: ignore[attr-defined]
        except OutOfPasses:
            self._is_out_of_passes = True
            return Status.ITERATION_LIMIT

    def outcome(self) -> Outcome:
        found = super().outcome()
        message = _OUT_OF_PASSES if self._is_out_of_passes else ""
        if isinstance(self.leg, OnBatches) and self.status is Status.NUMERICAL_ERROR:
            message = _RAN_AWAY
        is_spent = any(each.count + _ZEROS_PASSES > each.most for each in self._passes)
        return replace(
            found,
            message=found.message or message,
            cuts=None,
            method=self.name,
            tried=self._tried,
            has_exact_zeros=found.has_exact_zeros or is_spent,
        )

    def _passes_on_batches(self, start: Start) -> float:
        """How many come before the bundle method's: inf if that is not to follow."""
        if self.options.method != "auto":
            return 0 if self.options.method == "bundle" else math.inf
        is_small = max(each.atom.samples for each in self._passes) <= _FEW_SAMPLES
        is_resumed = bool(start.memory)  # from a result of the bundle method
        return 0 if is_small or is_resumed else math.ceil(_BATCH_SHARE * _needed(len(start.x)))


def can_reach_proof(n: int, max_passes: int | None) -> bool:
    """Whether `auto` should hand over. With fewer passes, batches get closer."""
    return max_passes is None or max_passes >= (1 + _BATCH_SHARE) * _needed(n)


def _needed(n: int) -> float:
    """About the passes that the bundle method takes from a good start."""
    return 20 + 3 * math.sqrt(n)

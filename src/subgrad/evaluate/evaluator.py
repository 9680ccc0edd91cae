"""Values and subgradients of a list of expressions."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from subgrad.errors import OracleError
from subgrad.evaluate.failures import raise_failures
from subgrad.evaluate.kernels import address, run_backward, run_forward
from subgrad.evaluate.program import Program
from subgrad.evaluate.watch import Round
from subgrad.evaluate.workers import Workers
from subgrad.memory import require_memory
from subgrad.model.atoms.base import Atom, HostAtom, Linearisation
from subgrad.model.atoms.oracle import FULL_ACCURACY
from subgrad.model.curvature import Curvature
from subgrad.model.expression import Expression
from subgrad.model.variable import Variable

# The tape, its adjoint, the atoms' slopes, and about as much again that any method keeps.
_COPIES_OF_TAPE = 5


class Evaluator:
    """Write `x` and call `forward` for `rows`; write `weights` and call `backward` for `gradient`.

    The four are buffers that the next call overwrites. `rows` holds the expressions' rows in
    order. `backward` calls no oracle, and may follow one `forward` any number of times.
    With an `executor`, the oracles of one evaluation run side by side on it. With
    `keeps_answers`, Numba oracles too are called from Python, and have `answers`.
    """

    def __init__(
        self,
        variable: Variable,
        expressions: Sequence[Expression],
        executor: Executor | None = None,
        keeps_answers: bool = False,
    ) -> None:
        self.program = Program(variable, expressions, executor is None and not keeps_answers)
        require_memory(8.0 * _COPIES_OF_TAPE * self.program.length, "evaluating the model")
        self.tape = np.zeros(self.program.length)
        self.adjoint = np.zeros(self.program.length)
        self.x, self.gradient = self.tape[: variable.size], self.adjoint[: variable.size]
        self.rows, self.weights = self.tape[self.program.rows], self.adjoint[self.program.rows]
        self.addresses = (address(self.program.table), address(self.tape), address(self.adjoint))
        # What each atom that Python evaluates gave at the latest point.
        self.answers: dict[Atom, Linearisation] = {}
        # The same as it now is on the tape, which after `replay` is one of the answer's cuts.
        self.loaded: dict[Atom, Linearisation] = {}
        self.inexact = [atom for atom in self.program.places if getattr(atom, "is_inexact", False)]
        self.accuracy = dict.fromkeys(self.inexact, FULL_ACCURACY)  # to ask of them
        # For an oracle that `takes_level`: the sum of its outputs above which cuts are enough.
        self.levels: dict[Atom, float] = {}
        self._round = Round(self.program.places, self.x, self.answers)
        self._stages = []
        for first, stop, atoms in self.program.stages:
            calls = [_HostCall(atom, self, executor) for atom in atoms]
            sent = [call for call in calls if call.is_sent]
            workers = Workers(executor, [c.function for c in sent]) if executor and sent else None
            self._stages.append(_Stage(first, stop, calls, sent, workers))

    @property
    def is_compiled(self) -> bool:
        """Whether the kernels do everything, so that a compiled loop can run the program."""
        return len(self._stages) == 1

    def forward(
        self, optional: Collection[Atom] = (), batches: Iterable[Sequence[Atom]] = ()
    ) -> None:
        """Evaluate the rows at `x`.

        An `optional` atom, whose arguments must be linear in x, keeps its last answer unless one
        of the `batches` names it. Each of those is drawn once the one before has been called.
        """
        table, tape, _ = self.addresses
        with self._round:
            for first, stop, calls, sent, workers in self._stages:
                failed = run_forward(table, tape, first, stop)
                if failed >= 0:
                    self.raise_oracle_failure(failed)
                # An executor calls them all, since a batch at a time would leave workers idle.
                answers = self._side_by_side(sent, workers) if workers else {}
                waiting: dict[Atom, _HostCall] = {}
                for call in calls:
                    if call.atom in optional:
                        waiting[call.atom] = call
                    else:
                        call.answer(answers)
                for batch in batches if waiting else ():
                    for atom in batch:
                        waiting[atom].answer(answers)

    def replay(self, rank: int | None) -> None:
        """Evaluate the rows again with no call, each oracle replaced by its cut of this rank.

        One with fewer cuts gives its last. As every atom above an oracle is convex and
        nondecreasing in it, the rows and their subgradients are then cuts too. With None the
        upper estimates are put back.
        """
        table, tape = self.addresses[:2]
        for first, stop, calls, *_ in self._stages:
            run_forward(table, tape, first, stop)
            for call in calls:
                answer = self.answers[call.atom]
                if answer.cuts and not answer.is_outside:
                    last = len(answer.cuts) - 1
                    call.load(answer if rank is None else answer.cuts[min(rank, last)])
                elif not all(each.curvature is Curvature.AFFINE for each in call.atom.args):
                    call.store(call.atom.linearise(call.function, call.z.copy()))

    def backward(self) -> None:
        """Compute a subgradient of ``weights @ rows`` at the point last evaluated."""
        table, adjoint = self.addresses[::2]
        cleared = self.program.rows.start
        for first, stop, calls, *_ in reversed(self._stages):
            for call in calls:
                if call.slope is None:
                    call.pull_back()
            run_backward(table, adjoint, first, stop, cleared)
            cleared = 0

    def raise_oracle_failure(self, instruction: int) -> None:
        """Repeat in Python the call of a Numba oracle that failed, for its real exception."""
        atom = self.program.compiled_oracles[instruction]
        atom.value(self.tape[self.program.places[atom].arguments])
        raise OracleError(f"{atom} failed in compiled code, and not when called again")

    def _side_by_side(self, calls: list["_HostCall"], workers: Workers) -> dict[Atom, Any]:
        answers = workers.call([call.arguments() for call in calls])
        raise_failures([call.atom for call in calls], answers)
        return {call.atom: answer for call, answer in zip(calls, answers, strict=True)}


class _HostCall:
    """A host atom with its views of the tapes."""

    def __init__(self, atom: HostAtom, evaluator: Evaluator, executor: Executor | None) -> None:
        arguments, outputs = evaluator.program.places[atom]
        self.atom = atom
        # One that spreads uses the executor itself.
        own = [executor] if getattr(atom, "spreads", False) else []
        self.function = atom.function(*own)
        self.is_sent = executor is not None and atom.travels and not own
        self.z = evaluator.tape[arguments]
        self.slope = evaluator.program.slopes.get(atom)
        self._out = evaluator.tape[outputs]
        self._weights, self._pulled = evaluator.adjoint[outputs], evaluator.adjoint[arguments]
        self._answers, self._loaded = evaluator.answers, evaluator.loaded
        self._levels = evaluator.levels
        self._accuracy = evaluator.accuracy if atom in evaluator.accuracy else None

    def answer(self, sent: Mapping[Atom, Any]) -> None:
        """Store the answer that has come back from a worker, or else call the function."""
        if self.is_sent:
            self.store(self.atom.unpack(sent[self.atom]))
        else:
            self.store(self.atom.linearise(self.function, *self.arguments()))

    def arguments(self) -> tuple[Any, ...]:
        if self._levels and self.atom in self._levels:
            return self.z.copy(), self._levels[self.atom]
        if self._accuracy is None:
            return (self.z.copy(),)
        return self.z.copy(), self._accuracy[self.atom]

    def store(self, answer: Linearisation) -> None:
        # The derivative is copied, since two oracles may return the same buffer.
        if self.slope is None and isinstance(answer.derivative, np.ndarray):
            answer = answer._replace(derivative=answer.derivative.copy())
        self._answers[self.atom] = answer
        self.load(answer)

    def load(self, answer: Linearisation) -> None:
        if self.slope is not None:
            self._out[0] = answer.value
            self.slope[...] = answer.derivative
        else:
            self._out[...] = answer.value
        self._loaded[self.atom] = answer

    def pull_back(self) -> None:
        if self._weights.any():
            derivative: Any = self._loaded[self.atom].derivative
            with np.errstate(invalid="ignore"):  # an atom above may have overflowed
                self._pulled[...] = derivative.T @ self._weights


class _Stage(NamedTuple):
    """Instructions first..stop-1, the calls after them, and those that `workers` run."""

    first: int
    stop: int
    calls: list[_HostCall]
    sent: list[_HostCall]
    workers: Workers | None

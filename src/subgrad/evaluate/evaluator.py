"""Values and subgradients of a list of expressions."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from subgrad.errors import OracleError
from subgrad.evaluate.kernels import address, run_backward, run_forward
from subgrad.evaluate.program import Program
from subgrad.memory import require_memory
from subgrad.model.atoms.base import Atom, HostAtom, Linearisation
from subgrad.model.expression import Expression
from subgrad.model.variable import Variable

# The tape, its adjoint, the atoms' slopes, and about as much again that any method keeps.
_COPIES_OF_TAPE = 5


class Evaluator:
    """Write `x` and call `forward` for `rows`; write `weights` and call `backward` for `gradient`.

    The four are buffers that the next call overwrites. `rows` holds the expressions' rows in
    order. `backward` calls no oracle, and may follow one `forward` any number of times.
    With an `executor`, the oracles of one evaluation run side by side on it.
    """

    def __init__(
        self,
        variable: Variable,
        expressions: Sequence[Expression],
        executor: Executor | None = None,
    ) -> None:
        self.program = Program(variable, expressions, compile_oracles=executor is None)
        require_memory(8.0 * _COPIES_OF_TAPE * self.program.length, "evaluating the model")
        self.tape = np.zeros(self.program.length)
        self.adjoint = np.zeros(self.program.length)
        self.x, self.gradient = self.tape[: variable.size], self.adjoint[: variable.size]
        self.rows, self.weights = self.tape[self.program.rows], self.adjoint[self.program.rows]
        self.addresses = (address(self.program.table), address(self.tape), address(self.adjoint))
        # What each atom that Python evaluates gave at the latest point.
        self.answers: dict[Atom, Linearisation] = {}
        self._executor = executor
        self._stages = [
            (first, stop, [_HostCall(atom, self) for atom in atoms])
            for first, stop, atoms in self.program.stages
        ]

    @property
    def is_compiled(self) -> bool:
        """Whether the kernels do everything, so that a compiled loop can run the program."""
        return len(self._stages) == 1

    def forward(self) -> None:
        """Evaluate the rows at `x`."""
        table, tape, _ = self.addresses
        for first, stop, calls in self._stages:
            failed = run_forward(table, tape, first, stop)
            if failed >= 0:
                self.raise_oracle_failure(failed)
            if self._executor is not None:
                self._call_side_by_side(calls, self._executor)
                continue
            for call in calls:
                call.store(call.atom.linearise(call.function, call.z.copy()))

    def backward(self) -> None:
        """Compute a subgradient of ``weights @ rows`` at the point last evaluated."""
        table, _, adjoint = self.addresses
        cleared = self.program.rows.start
        for first, stop, calls in reversed(self._stages):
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

    def _call_side_by_side(self, calls: list["_HostCall"], executor: Executor) -> None:
        futures = {
            call: executor.submit(call.function, call.z.copy())
            for call in calls
            if call.atom.travels
        }
        try:
            for call in calls:
                if call in futures:
                    call.store(call.atom.linearise(futures[call].result))
                else:
                    call.store(call.atom.linearise(call.function, call.z.copy()))
        finally:
            for future in futures.values():
                future.cancel()


class _HostCall:
    """A host atom with its views of the tapes."""

    def __init__(self, atom: HostAtom, evaluator: Evaluator) -> None:
        arguments, outputs = evaluator.program.places[atom]
        self.atom = atom
        self.function = atom.function()
        self.z = evaluator.tape[arguments]
        self.slope = evaluator.program.slopes.get(atom)
        self._out = evaluator.tape[outputs]
        self._weights, self._pulled = evaluator.adjoint[outputs], evaluator.adjoint[arguments]
        self._answers = evaluator.answers

    def store(self, answer: Linearisation) -> None:
        # The derivative is copied, since two oracles may return the same buffer.
        if self.slope is not None:
            self._out[0] = answer.value
            self.slope[...] = answer.derivative
        else:
            self._out[...] = answer.value
            if isinstance(answer.derivative, np.ndarray):
                answer = answer._replace(derivative=answer.derivative.copy())
        self._answers[self.atom] = answer

    def pull_back(self) -> None:
        if self._weights.any():
            derivative: Any = self._answers[self.atom].derivative
            self._pulled[...] = derivative.T @ self._weights

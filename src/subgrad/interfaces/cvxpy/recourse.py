"""`recourse` of a CVXPY expression."""

from collections.abc import Callable
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.interfaces.cvxpy.expression import OracleAtom, UserFunction
from subgrad.interfaces.cvxpy.variables import dense
from subgrad.model.expression import Expression
from subgrad.solve.result import Result


class RecourseFunction(UserFunction):
    """Its `fn` makes subgrad's recourse of an expression."""

    _result: Result | None = None

    def __str__(self) -> str:
        return "recourse"

    @property
    def recovered(self) -> Array | None:
        """Each scenario's solution, found on demand."""
        if self._result is None or self._latest is None:
            return None
        return self._result.recovered(self._latest[1])

    @recovered.setter
    def recovered(self, _: Array | None) -> None:
        self._result = None

    def recover(self, result: Result) -> None:
        self._result = result

    def value(self, values: list[Any]) -> Array:
        return np.asarray(np.sum(self.specimen.blocks[0].source.value(_flat(values))))

    def linearised(self, values: list[Any]) -> tuple[Array, Any]:
        atom, z = self.specimen.blocks[0].source, _flat(values)
        if atom.has_integers:
            return self.value(values), np.full(len(z), np.nan)
        answer = atom.answer_at(z)
        return np.sum(answer.value), np.ones(atom.size) @ answer.derivative

    def _built(self, arguments: list[Any]) -> Expression:
        return self.fn(arguments[0])


def _flat(values: list[Any]) -> Array:
    return dense(values[0]).astype(float).reshape(-1)


def atom_of(build: Callable[[Expression], Expression], x: Any) -> Any:
    if x.is_complex():
        raise ModelError(f"recourse needs a real vector, and {x} is complex")
    return OracleAtom(x, RecourseFunction(build, [x.shape], False, {}))

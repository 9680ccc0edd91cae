"""What the driver learns of each round of oracle calls, whichever engine makes it."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from time import perf_counter
from typing import Any, NamedTuple

from subgrad.arrays import Array
from subgrad.model.atoms.base import Atom, Linearisation
from subgrad.model.atoms.oracle import Oracle

_MOST_WITNESSES, _MOST_ENTRIES = 12, 25_000
_SPACING = 4  # after k rounds, witnesses are k / 4 rounds apart

_current: ContextVar["Watch | None"] = ContextVar("watch", default=None)


class Witness(NamedTuple):
    """What oracles said at x: the least and the greatest that their values may be."""

    x: Array
    values: dict[Atom, tuple[Any, Any]]


class Watch:
    """The oracles' `seconds`, and a few `witnesses`: the first round, then the latest."""

    def __init__(self) -> None:
        self.seconds, self.rounds, self.next_witness = 0.0, 0, 0
        self.witnesses: list[Witness] = []
        self.is_calling = False
        self.is_stopped = False  # the next round raises KeyboardInterrupt, and calls nothing

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Watch the evaluators that are made meanwhile."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def note(self, witness: Witness) -> None:
        self.witnesses.append(witness)
        self.next_witness = self.rounds + self.rounds // _SPACING
        if len(self.witnesses) > max(2, min(_MOST_WITNESSES, _MOST_ENTRIES // len(witness.x))):
            del self.witnesses[1]


class Round:
    """An evaluator enters this while it calls its oracles at its `x`, and fills its `answers`."""

    def __init__(
        self, atoms: Iterable[Atom], x: Array, answers: Mapping[Atom, Linearisation]
    ) -> None:
        has_oracle = any(isinstance(atom, Oracle) for atom in atoms)
        self._watch = _current.get() if has_oracle else None
        self._x, self._answers = x, answers
        self._earlier: dict[Atom, Linearisation] | None = None
        self._began = 0.0

    def __enter__(self) -> None:
        if (watch := self._watch) is not None:
            if watch.is_stopped:
                raise KeyboardInterrupt
            self._earlier = dict(self._answers) if watch.rounds >= watch.next_witness else None
            self._began, watch.is_calling = perf_counter(), True

    def __exit__(self, failure: Any, *_: Any) -> None:
        if (watch := self._watch) is None:
            return
        watch.is_calling = False
        watch.seconds += perf_counter() - self._began
        watch.rounds += 1
        if (earlier := self._earlier) is not None and failure is None:
            values: dict[Atom, Any] = {
                atom: interval(answer)
                for atom, answer in self._answers.items()
                if isinstance(atom, Oracle) and answer is not earlier.get(atom)
            }
            if values:
                watch.note(Witness(self._x.copy(), values))


def interval(answer: Linearisation) -> tuple[Any, Any]:
    """The least and the greatest value that an answer allows; inf outside the domain."""
    is_inexact = answer.cuts and not answer.is_outside
    return answer.cuts[0].value if is_inexact else answer.value, answer.value

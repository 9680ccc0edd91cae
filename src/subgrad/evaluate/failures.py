"""Raising what went wrong in calls on an executor."""

from collections.abc import Sequence
from typing import Any

from subgrad.errors import OracleError
from subgrad.evaluate.workers import Failure, Unsendable
from subgrad.model.atoms.base import HostAtom


def raise_failures(atoms: Sequence[HostAtom], answers: Sequence[Any]) -> None:
    """Raise the first failure among the atoms' answers from `Workers.call`."""
    for atom, answer in zip(atoms, answers, strict=True):
        if isinstance(answer, Unsendable):
            raise OracleError(
                f"{atom} cannot be pickled for a worker ({answer.error}); use a function or class "
                "at the top of a module, with functools.partial for its data"
            ) from answer.error
        if isinstance(answer, Failure):
            if (failure := atom.failure(answer.error)) is answer.error:
                raise failure
            raise failure from answer.error

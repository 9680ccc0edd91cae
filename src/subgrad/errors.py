"""The exceptions that subgrad raises."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class ModelError(ValueError):
    """The problem, its data or an option is invalid; the message names the cause."""


class OracleError(RuntimeError):
    """An oracle raised, or returned something that is not a value and a subgradient.

    Attributes
    ----------
    result : Result or None
        The best result before the failure; None if the very first call failed.
    """

    result: Any = None


def unknown_name(kind: str, name: str, known: Iterable[str]) -> ModelError:
    """The error for a misspelt name, with the nearest known one."""
    choices = list(known)
    folded = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(str(name).lower(), folded, n=1, cutoff=0.0)
    hint = f"; did you mean {folded[nearest[0]]!r}?" if nearest else "."
    return ModelError(f"unknown {kind} {name!r}{hint} Known: {', '.join(choices) or 'none'}.")

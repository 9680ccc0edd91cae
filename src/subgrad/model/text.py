"""How an expression was written, for printing it and for naming it in a refusal.

Each expression keeps a string of bounded length, so the text holds no data alive and costs the
same however deep the expression is.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

# How tightly a text holds together, as in Python's precedence of operators.
SUM, PRODUCT, NEGATION, POWER, PRIMARY = range(5)
_LEVELS = {"+": SUM, "-": SUM, "*": PRODUCT, "/": PRODUCT, "@": PRODUCT, "**": POWER}
# A longer text keeps this many characters at its start and its end.
_LONGEST, _HEAD, _TAIL = 160, 90, 50
_MOST_LISTED = 4


class Text(NamedTuple):
    string: str
    level: int = PRIMARY

    def __str__(self) -> str:
        return self.string

    def within(self, level: int) -> str:
        """The string, in brackets if an operator of that level would tear it apart."""
        return self.string if self.level >= level else f"({self.string})"


def of(item: Any) -> Text:
    """The text of an expression, or a short one for data or an option."""
    if isinstance(text := getattr(item, "text", None), Text):
        return text
    if isinstance(item, float | np.number):
        return Text(f"{item:g}")
    if isinstance(item, list | tuple):
        entries = _listed(item)
        return Text(f"[{entries}]" if isinstance(item, list) else f"({entries})")
    shape = getattr(item, "shape", None)
    if shape is None:
        return Text(_shortened(getattr(item, "__name__", None) or repr(item)))
    if isinstance(item, np.ndarray) and item.size <= _MOST_LISTED:
        return of(item.tolist())
    if len(shape) == 1:
        return Text(f"<vector of {shape[0]}>")
    return Text(f"<{'x'.join(map(str, shape))} {'matrix' if len(shape) == 2 else 'array'}>")


def binary(left: Text, symbol: str, right: Text) -> Text:
    level = _LEVELS[symbol]
    if symbol == "+" and left.string == "0":  # as Python's sum begins
        return right
    first = left.within(PRIMARY if symbol == "**" else level)
    second = right.within(level if symbol == "+" else level + 1)
    return Text(_shortened(f"{first} {symbol} {second}"), level)


def negated(text: Text) -> Text:
    return Text(_shortened(f"-{text.within(POWER)}"), NEGATION)


def suffixed(text: Text, suffix: str) -> Text:
    return Text(_shortened(text.within(PRIMARY) + suffix))


def indexed(text: Text, key: Any) -> Text:
    index = ", ".join(map(_index, key)) if isinstance(key, tuple) else _index(key)
    return suffixed(text, f"[{index}]")


def call(name: str, arguments: Iterable[Any], named: Mapping[str, Any] | None = None) -> Text:
    parts = [_listed(tuple(arguments))] if arguments else []
    if named:
        parts += [f"{key}={of(value)}" for key, value in named.items()]
    return Text(_shortened(f"{name}({', '.join(parts)})"))


def _index(key: Any) -> str:
    if not isinstance(key, slice):
        return "..." if key is Ellipsis else of(key).string
    start, stop = ("" if limit is None else limit for limit in (key.start, key.stop))
    return f"{start}:{stop}" if key.step is None else f"{start}:{stop}:{key.step}"


def _listed(items: list[Any] | tuple[Any, ...]) -> str:
    shown = ", ".join([of(item).string for item in items[:_MOST_LISTED]])
    return shown if len(items) <= _MOST_LISTED else f"{shown}, ..."


def _shortened(string: str) -> str:
    if len(string) <= _LONGEST:
        return string
    return f"{string[:_HEAD].rsplit(' ', 1)[0]} ... {string[-_TAIL:].split(' ', 1)[-1]}"

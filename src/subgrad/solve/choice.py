"""Turning a method's name and options into an engine, from the problem's structure alone."""

from dataclasses import fields
from typing import Any, NamedTuple

from subgrad.errors import ModelError, unknown_name
from subgrad.methods.engine import Engine
from subgrad.methods.paper.advice import advised_method
from subgrad.methods.registry import ENGINES, engine_class
from subgrad.model.model import Model

METHODS = ("auto", *ENGINES, "subgradient")
_SOLVE_ARGUMENTS = (
    "method", "x0", "warm_start", "tol", "max_iter", "time_limit", "target", "callback",
    "verbose", "executor",
)  # fmt: skip


class Choice(NamedTuple):
    name: str
    engine: type[Engine]
    options: Any


def choose(model: Model, method: str, options: dict[str, Any]) -> Choice:
    """The engine for `method`, with its checked options."""
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name("method", method, METHODS)
    if method == "auto":
        method = _automatic(model)
    if method == "subgradient":
        method, advised = advised_method(model)
        options = advised | options
    engine = engine_class(method)
    if (term := engine.declines(model)) is not None:
        raise ModelError(
            f"method {method!r} cannot take {term}; use method={_automatic(model)!r}, which can"
        )
    known = [option.name for option in fields(engine.Options)]
    for name in options:
        if name not in known:
            raise unknown_name(f"{method} option", name, [*known, *_SOLVE_ARGUMENTS])
    return Choice(method, engine, engine.Options(**options))


def _automatic(model: Model) -> str:
    if not model.has_oracle:
        for name in ("low_rank", "alm") if model.has_matrices else ("alm",):
            engine = engine_class(name)
            if engine.declines(model) is None and engine.suits(model):
                return name
    return "bundle"

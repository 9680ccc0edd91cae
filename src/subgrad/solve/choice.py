"""Turning a method's name and options into an engine, from the problem's structure alone."""

from dataclasses import fields, replace
from pkgutil import resolve_name
from typing import Any, NamedTuple

from subgrad.errors import ModelError, unknown_name
from subgrad.methods.engine import Engine
from subgrad.methods.paper.advice import advised_method
from subgrad.methods.registry import ENGINES, INTEGER_ENGINES, engine_class
from subgrad.methods.screening.losses import is_lazy
from subgrad.model.atoms.oracle import Oracle, SampledOracle, ValueOracle
from subgrad.model.model import Model

METHODS = ("auto", *ENGINES, "subgradient")
_SPECIALISTS = ("screening", "coordinate_descent")
_SOLVE_ARGUMENTS = (
    "method", "x0", "warm_start", "tol", "max_iter", "time_limit", "target", "callback",
    "verbose", "executor", "keep_cuts", "checkpoint",
)  # fmt: skip
_SAMPLING_OPTIONS = ("max_passes", "batch_size", "seed")
_ON_BATCHES = ("multi_dsg", "pds")
_UNUSED_ON_BATCHES = ("s", "delta", "eps")


class Choice(NamedTuple):
    name: str
    engine: type[Engine]
    options: Any


def choose(model: Model, method: str, options: dict[str, Any]) -> Choice:
    """The engine for `method`, with its checked options."""
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name("method", method, METHODS)
    if any(isinstance(atom, SampledOracle) for atom in model.atoms) and not model.has_integers:
        return _for_samples(model, method, options)
    return _plain(model, method, options)


def _for_samples(model: Model, method: str, options: dict[str, Any]) -> Choice:
    if method in ("sg", "single_dsg"):
        raise ModelError(
            f"method {method!r} cannot take an oracle with samples=: each of its steps follows the "
            "most violated row, which a batch cannot tell; use method='multi_dsg' or 'pds'"
        )
    from subgrad.methods.sampled.relay import Sampled, SampledOptions, can_reach_proof

    sampling = {name: options[name] for name in _SAMPLING_OPTIONS if name in options}
    own = {name: each for name, each in options.items() if name not in sampling}
    checked = SampledOptions(method, None, **sampling)
    is_short = not (own or can_reach_proof(model.variable.size, checked.max_passes))
    method = "pds" if method == "subgradient" or (method == "auto" and is_short) else method
    plain = _plain(model, "bundle" if method == "auto" else method, own)
    if plain.name not in ("bundle", *_ON_BATCHES):
        return _plain(model, method, options)
    if unused := [name for name in _UNUSED_ON_BATCHES if name in own]:
        raise ModelError(f"the option {unused[0]} has no meaning on batches; leave it out")
    inner = plain.options if isinstance(plain.options, Choice) else plain
    return Choice(plain.name, Sampled, replace(checked, method=method, own=inner.options))


def _plain(model: Model, method: str, options: dict[str, Any]) -> Choice:
    is_free = method == "auto" and not options
    if method == "auto":
        method = "subgradient" if model.is_known_nonconvex else _automatic(model, options)
    if method == "subgradient":
        method, advised = advised_method(model)
        options = advised | options
    is_integer = model.has_integers
    takes_integers = is_integer and method in INTEGER_ENGINES
    engine = engine_class(method, takes_integers)
    term = "integer variables" if is_integer and not takes_integers else engine.declines(model)
    if term is not None:
        other = _automatic(model, {})
        raise ModelError(f"method {method!r} cannot take {term}; use method={other!r}, which can")
    known = _option_names(method)
    for name in options:
        if name not in known:
            raise _unknown_option(name, method, known)
    checked = engine.Options(**options)
    if method == "bundle" and any(isinstance(atom, ValueOracle) for atom in model.atoms):
        engine = resolve_name("subgrad.methods.values:FromValues")
    supervisors = (atom.supervisor for atom in model.atoms if hasattr(atom, "supervisor"))
    if method == "bundle" and (supervisor := next(supervisors, None)):
        return Choice(method, resolve_name(supervisor), Choice(method, engine, checked))
    if method != "alm":
        return Choice(method, engine, checked)
    from subgrad.methods.chain import Chain, ChainOptions

    return Choice(method, Chain, ChainOptions(None if is_free else method, options))


def _unknown_option(name: str, method: str, known: list[str]) -> ModelError:
    if name in _SAMPLING_OPTIONS[:2]:
        return ModelError(
            f"{name} is for a problem with an oracle(..., samples=N) and no integers, solved by "
            "'auto', 'bundle', 'multi_dsg' or 'pds'"
        )
    error = unknown_name(f"{method} option", name, [*known, *_SOLVE_ARGUMENTS])
    owners = " or ".join(repr(other) for other in ENGINES if name in _option_names(other))
    return ModelError(f"{error} For {name!r}, choose method {owners}.") if owners else error


def _option_names(method: str) -> list[str]:
    return [option.name for option in fields(engine_class(method).Options)]


def _automatic(model: Model, options: dict[str, Any]) -> str:
    """The family of the method. Among `alm`'s, the chain chooses once it has lowered the model."""
    if model.has_integers:
        is_linear = engine_class("highs", for_integers=True).declines(model) is None
        return "highs" if is_linear else "branch_and_cut"
    needs_cuts = any(isinstance(atom, Oracle) and not is_lazy(atom) for atom in model.atoms)
    for name in () if options or needs_cuts else _SPECIALISTS:
        engine = engine_class(name)
        if engine.declines(model) is None and engine.suits(model):
            return name
    if not model.has_oracle:
        wants_alm = "linear_solver" in options
        for name in ("low_rank", "alm") if model.has_matrices and not wants_alm else ("alm",):
            engine = engine_class(name)
            if engine.declines(model) is None and (wants_alm or engine.suits(model)):
                return name
    return "bundle"

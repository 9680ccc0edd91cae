"""A method with its options, as one line of a comparison."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from subgrad.errors import ModelError, unknown_name
from subgrad.solve.choice import METHODS

# Ends the label of a restarted method, which is not the paper's.
OURS = "(ours)"


class Contender(NamedTuple):
    label: str
    method: str
    options: Mapping[str, Any]


def contenders(methods: Any) -> list[Contender]:
    """Read the `methods` of `compare`, giving each a label of its own."""
    if isinstance(methods, Mapping):
        return [_read(spec)._replace(label=str(label)) for label, spec in methods.items()]
    labelled: dict[str, Contender] = {}
    for contender in map(_read, [methods] if isinstance(methods, str) else methods):
        label, copies = contender.label, 1
        while label in labelled:
            copies += 1
            label = f"{contender.label} ({copies})"
        labelled[label] = contender._replace(label=label)
    return list(labelled.values())


def parse_options(pairs: Iterable[str]) -> dict[str, Any]:
    """NAME=VALUE pairs, with numbers, true and false converted."""
    options = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not equals:
            raise ModelError(f"write a method's option as NAME=VALUE, not {pair!r}")
        name = name.strip().replace("-", "_")
        if name in ("self", "method"):
            raise ModelError(f"{name!r} is not an option of a method")
        options[name] = _value_of(text.strip())
    return options


def _read(spec: Any) -> Contender:
    if isinstance(spec, str):
        method, _, pairs = spec.partition(":")
        options = parse_options(filter(None, pairs.split(",")))
    elif isinstance(spec, Mapping) and "method" in spec:
        options = dict(spec)
        method = options.pop("method")
    elif isinstance(spec, tuple | list) and len(spec) == 2 and isinstance(spec[1], Mapping):
        method, options = spec[0], dict(spec[1])
    else:
        raise ModelError(
            f"give a method as 'pds', 'pds:s=1.5' or ('pds', {{'s': 1.5}}), not {spec!r:.60}"
        )
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    shown = (
        f"{name}={value}" if isinstance(value, int | float | str) else name
        for name, value in options.items()
    )
    mark = [OURS] if options.get("restart") else []
    return Contender(" ".join([method, *shown, *mark]), method, options)


def _value_of(text: str) -> Any:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text

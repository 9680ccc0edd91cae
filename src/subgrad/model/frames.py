"""Letting a data frame or series stand on the left of an operator.

Python asks the left operand first. NumPy and SciPy decline an expression, so that its reflected
operator runs. pandas does so too, except in `@`, and Polars never does: they try to read it as data
and fail. Neither has a hook, so those methods get a wrapper that declines an expression and
passes everything else on. Neither library is imported here.
"""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any

_OPERATORS = {
    "pandas": ("matmul",),
    "polars": ("matmul", "add", "sub", "mul", "le", "ge", "eq"),
}
_wrapped: set[str] = set()


def make_frames_defer() -> None:
    """Wrap the operators of whichever of the libraries the user has imported by now."""
    for library, operators in _OPERATORS.items():
        module = sys.modules.get(library)
        if library in _wrapped or not (hasattr(module, "DataFrame") and hasattr(module, "Series")):
            continue
        _wrapped.add(library)
        for kind in (vars(module)["DataFrame"], vars(module)["Series"]):
            for name in (f"__{operator}__" for operator in operators):
                if hasattr(kind, name):
                    setattr(kind, name, _declining(getattr(kind, name)))


def _declining(method: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    @wraps(method)
    def operate(self: Any, other: Any) -> Any:
        is_ours = type(other).__module__.startswith("subgrad.model.")
        return NotImplemented if is_ours else method(self, other)

    return operate

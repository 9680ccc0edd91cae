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

from subgrad.errors import ModelError

_OPERATORS = {
    "pandas": ("matmul",),
    "polars": ("matmul", "add", "sub", "mul", "truediv", "le", "ge", "eq", "lt", "gt", "ne"),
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


def refuse_frame(caller: str) -> None:
    """Raise if the module `caller`, which reads an expression as data, is of those libraries."""
    make_frames_defer()
    if (library := caller.partition(".")[0]) in _OPERATORS:
        raise ModelError(
            f"{library} cannot take an expression as data. Write frame @ x, not frame.dot(x), and "
            f"import {library} before making the Variable; affine(frame, x) always works"
        )


def _declining(method: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    @wraps(method)
    def operate(self: Any, other: Any) -> Any:
        is_ours = type(other).__module__.startswith("subgrad.model.")
        return NotImplemented if is_ours else method(self, other)

    return operate

"""The operators of an expression that need atoms or Dask, both of which are built on expressions.

`Expression` leaves a place for each, and the package fills those in when it is imported.
"""

from types import ModuleType
from typing import Any

from subgrad.errors import ModelError
from subgrad.model import text
from subgrad.model.atoms.eigenvalue import matrix_inequality
from subgrad.model.atoms.piecewise import abs
from subgrad.model.atoms.restricted import inv_pos, sqrt
from subgrad.model.atoms.smooth import power
from subgrad.model.data import finite_number
from subgrad.model.deferred import Deferred
from subgrad.model.expression import NONLINEAR_OPERATORS, Expression


def connect_operators() -> None:
    NONLINEAR_OPERATORS.update({"abs": abs, "**": raised, "<<": matrix_inequality})
    Deferred.implementation = _chunked_rows


def raised(e: Any, exponent: Any) -> Any:
    """``e ** exponent``."""
    exponent = finite_number(exponent, "the exponent")
    if exponent == 1:
        return e
    written = text.binary(e.text, "**", text.of(exponent))
    is_nonnegative = isinstance(e, Expression) and e.sign.is_nonnegative
    if exponent > 1 and (is_nonnegative or exponent % 2 == 0):
        result = power(e, exponent)
    elif is_nonnegative and exponent in (0.5, -1):
        result = sqrt(e) if exponent > 0 else inv_pos(e)
    else:
        raise ModelError(
            f"{written} is not convex on the whole line: ** takes even exponents, and of a "
            "nonnegative expression also 0.5, -1 and any above 1; see power, sqrt and inv_pos"
        )
    return result.written(written) if isinstance(result, Expression) else result


def _chunked_rows() -> ModuleType:
    # Imported late, so that only users of Dask load it.
    from subgrad.model.chunked import rows

    return rows

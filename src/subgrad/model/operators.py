"""The operators of an expression that need atoms or Dask, both of which are built on expressions.

`Expression` leaves a place for each, and the package fills those in when it is imported.
"""

from types import ModuleType

from subgrad.model.atoms.eigenvalue import matrix_inequality
from subgrad.model.atoms.piecewise import abs
from subgrad.model.atoms.smooth import even_power
from subgrad.model.deferred import Deferred
from subgrad.model.expression import NONLINEAR_OPERATORS


def connect_operators() -> None:
    NONLINEAR_OPERATORS.update({"abs": abs, "**": even_power, "<<": matrix_inequality})
    Deferred.implementation = _chunked_rows


def _chunked_rows() -> ModuleType:
    # Imported late, so that only users of Dask load it.
    from subgrad.model.chunked import rows

    return rows

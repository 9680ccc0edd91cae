"""Bounds and linear constraints on the coefficients of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.errors import ModelError, unknown_name
from subgrad.model.constraint import Constraint
from subgrad.model.expression import Expression


@dataclass(frozen=True, eq=False)
class Restrictions:
    """``lower <= coef <= upper``, and ``low <= A @ coef <= high`` for each triple in `rows`."""

    lower: Array
    upper: Array
    rows: Sequence[tuple[Any, Array, Array]] = ()

    def constraints(self, coef: Expression) -> list[Constraint]:
        constraints = []
        for matrix, low, high in self.rows:
            fixed = np.flatnonzero(low == high)
            above = np.flatnonzero((low > -np.inf) & (low < high))
            below = np.flatnonzero((high < np.inf) & (low < high))
            if fixed.size:
                constraints.append(matrix[fixed] @ coef == low[fixed])
            if above.size:
                constraints.append(matrix[above] @ coef >= low[above])
            if below.size:
                constraints.append(matrix[below] @ coef <= high[below])
        return constraints

    def stacked(self) -> tuple[sparse.csr_array, Array, Array]:
        """The bounds and the rows as one triple."""
        bounds = sparse.eye_array(len(self.lower)), self.lower, self.upper
        matrices, lows, highs = zip(bounds, *self.rows, strict=True)
        matrix = sparse.vstack(list(map(sparse.csr_array, matrices)), format="csr")
        return matrix, np.concatenate(lows), np.concatenate(highs)

    def equalities(self) -> "Restrictions":
        """These without their inequalities."""

        def sides(low: Array, high: Array) -> tuple[Array, Array]:
            return np.where(low == high, low, -np.inf), np.where(low == high, high, np.inf)

        rows = [(matrix, *sides(low, high)) for matrix, low, high in self.rows]
        return Restrictions(*sides(self.lower, self.upper), rows)


def restrictions(
    bounds: Any, constraints: Any, size: int, names: Sequence[str] | None = None
) -> Restrictions:
    """Check the `bounds` and `constraints` of an estimator with `size` features."""
    lower, upper = _bounds(bounds, size, names)
    if (index := _first_empty(lower, upper)) is not None:
        feature = repr(names[index]) if names else f"feature {index}"
        raise ModelError(
            f"no coefficient lies within the bounds of {feature}: "
            f"lower is {lower[index]:g} and upper is {upper[index]:g}"
        )
    if constraints is None:
        constraints = []
    elif not isinstance(constraints, list | tuple):
        constraints = [constraints]
    return Restrictions(lower, upper, [_rows(constraint, size) for constraint in constraints])


def _bounds(bounds: Any, size: int, names: Sequence[str] | None) -> tuple[Array, Array]:
    if bounds is None:
        lower = upper = None
    elif hasattr(bounds, "lb"):
        lower, upper = bounds.lb, bounds.ub
    elif isinstance(bounds, Mapping):
        lower, upper = [None] * size, [None] * size
        for feature, pair in bounds.items():
            if not _is_pair(pair):
                raise ModelError(f"the bounds of {feature!r} must be (lower, upper), not {pair!r}")
            index = _position(feature, size, names)
            lower[index], upper[index] = pair
    elif _is_pair_for_each(bounds, size):
        lower, upper = zip(*bounds, strict=True)
    elif _is_pair(bounds):
        lower, upper = bounds
    else:
        raise ModelError(
            f"bounds must be (lower, upper), a list of {size} such pairs, a dict of pairs by "
            "feature, or a scipy.optimize.Bounds"
        )
    return _side(lower, -np.inf, size, "bounds"), _side(upper, np.inf, size, "bounds")


def _is_pair(given: Any) -> bool:
    return isinstance(given, list | tuple | np.ndarray) and np.iterable(given) and len(given) == 2


def _is_pair_for_each(bounds: Any, size: int) -> bool:
    if not isinstance(bounds, list | tuple | np.ndarray) or len(bounds) != size:
        return False
    if not all(map(_is_pair, bounds)):
        return False
    if size != 2:
        return True
    # Two pairs could also be (lower, upper); only the usual spelling of each tells.
    has_tuples = [isinstance(pair, tuple) for pair in bounds]
    if isinstance(bounds, list) and all(has_tuples):
        return True
    if isinstance(bounds, tuple) and not any(has_tuples):
        return False
    raise ModelError(
        "with two features these bounds could mean (lower, upper) or a pair for each; write "
        "([l0, l1], [u0, u1]) or [(l0, u0), (l1, u1)]"
    )


def _position(feature: Any, size: int, names: Sequence[str] | None) -> int:
    if isinstance(feature, str):
        if names is None:
            raise ModelError(
                f"bounds name the feature {feature!r}, but X has no column names; pass a data "
                "frame, or use the feature's index"
            )
        if feature not in names:
            raise unknown_name("feature", feature, names)
        return names.index(feature)
    if not isinstance(feature, int | np.integer) or not -size <= feature < size:
        raise ModelError(f"bounds name the feature {feature!r}, but X has {size} features")
    return int(feature)


def _side(given: Any, absent: float, size: int, what: str) -> Array:
    try:
        entries = np.asarray(given, dtype=object)
        side = np.where(np.equal(entries, np.array(None)), absent, entries).astype(float)
        side = np.broadcast_to(side, size).copy()
    except (TypeError, ValueError):
        raise ModelError(f"each side of the {what} must be one number or {size} of them") from None
    if np.isnan(side).any():
        raise ModelError(f"the {what} contain NaN; use None or an infinity for no bound")
    return side


def _first_empty(lower: Array, upper: Array) -> int | None:
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    return int(np.argmax(empty)) if empty.any() else None


def _rows(constraint: Any, size: int) -> tuple[Any, Array, Array]:
    if not all(hasattr(constraint, part) for part in ("A", "lb", "ub")):
        raise ModelError(
            "constraints must be a scipy.optimize.LinearConstraint or a list of them, not "
            f"{type(constraint).__name__}"
        )
    given = constraint.A
    matrix = sparse.csr_array(given) if sparse.issparse(given) else np.atleast_2d(given)
    count, width = matrix.shape
    if width != size:
        raise ModelError(
            f"a constraint has {width} columns, but X has {size} features (the intercept takes "
            "no part in constraints)"
        )
    low = _side(constraint.lb, -np.inf, count, "constraints")
    high = _side(constraint.ub, np.inf, count, "constraints")
    if (row := _first_empty(low, high)) is not None:
        raise ModelError(f"row {row} of a constraint has lb = {low[row]:g} and ub = {high[row]:g}")
    return matrix, low, high

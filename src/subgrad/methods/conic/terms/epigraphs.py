"""The functions of `scalar` in terms of linear rows and cones, for an `Expansion`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.methods.conic.affine import Affine, Entries
from subgrad.methods.conic.terms import scalar
from subgrad.methods.conic.terms.cones import SecondOrderCones

if TYPE_CHECKING:
    from subgrad.methods.conic.expansion import Expansion


class Bound(NamedTuple):
    """A share of the functions of some `rows`: `value`, or value**2 / (2 softness) if given."""

    rows: Indices
    value: Affine
    softness: Array | None = None


def piecewise_bounds(
    expansion: "Expansion", u: Affine, low: Array, high: Array, softness: Array
) -> Iterator[Bound]:
    """Yield shares whose least sum is, row by row, the function that `Piecewise` describes.

    With softness it is the least over q of q**2 / (2 softness) plus the hard function of u - q.
    """
    soft = np.flatnonzero(softness)
    if soft.size:
        q = expansion.variables(soft.size)
        u = u - q.mixed(Entries.selection(soft).transposed(), u.size)
        yield Bound(soft, q, softness[soft])
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    if (rows := np.flatnonzero(~has_low & ~has_high)).size:
        expansion.require_zero(u.take(rows))
    if (rows := np.flatnonzero(has_low != has_high)).size:
        expansion.require_at_most_zero(u.take(rows).scaled(np.where(has_low[rows], 1.0, -1.0)))
    slope = np.where(has_low, low, np.where(has_high, high, 0.0))
    if (rows := np.flatnonzero(slope)).size:
        yield Bound(rows, u.take(rows).scaled(slope[rows]))
    if (rows := np.flatnonzero(has_low & has_high & (low < high))).size:
        excess = expansion.variables(rows.size)
        expansion.require_at_most_zero(Affine.stack([u.take(rows) - excess, excess.scaled(-1.0)]))
        yield Bound(rows, excess.scaled(high[rows] - low[rows]))


def table_bounds(expansion: "Expansion", u: Affine, table: Array) -> Iterator[Bound]:
    """The same for a table of any functions."""
    for kind in np.unique(table[:, scalar.KIND]):
        rows = np.flatnonzero(table[:, scalar.KIND] == kind)
        _, low, high, shape = table[rows].T
        if kind == scalar.PIECEWISE:
            for bound in piecewise_bounds(expansion, u.take(rows), low, high, shape):
                yield bound._replace(rows=rows[bound.rows])
        else:
            yield Bound(rows, _smooth_bound(expansion, kind, u.take(rows), shape))


def bound_squares(expansion: "Expansion", q: Affine, groups: Indices, sizes: Array) -> Affine:
    """Return new variables r, each at least the sum of q**2 over one group, and about `sizes`.

    For any s > 0, r >= |q|**2 says that |(r / s - s, 2 q)| <= r / s + s, and s**2 near r is best.
    """
    total, s = expansion.variables(sizes.size), np.sqrt(sizes)
    scaled, own = total.scaled(1 / s), np.arange(sizes.size)
    rows = Affine.stack([scaled + Affine(s), scaled - Affine(s), q.scaled(2.0)])
    owners = np.concatenate([own, own, groups])
    cones = SecondOrderCones(np.bincount(owners))
    expansion.require_cones(cones, rows.take(owners.argsort(kind="stable")).scaled(-1.0))
    return total


def _smooth_bound(expansion: "Expansion", kind: float, u: Affine, shape: Array) -> Affine:
    from subgrad.methods.conic.terms.nonsymmetric import ExponentialCones, PowerCones

    count = u.size
    t, one = expansion.variables(count), Affine(np.ones(count))
    order = np.arange(3 * count).reshape(3, count).T.ravel()

    def require(*entries: Affine) -> None:
        cones = PowerCones(1 / shape) if kind == scalar.POWER else ExponentialCones(count)
        expansion.require_cones(cones, Affine.stack(entries).take(order).scaled(-1.0))

    if kind == scalar.EXP:
        require(u, one, t)
    elif kind == scalar.POWER:
        require(t, one, u)
    elif kind == scalar.LOGISTIC:
        # log(1 + e^u) <= t says that e^-t + e^(u - t) <= 1.
        share = expansion.variables(count)
        require(t.scaled(-1.0), one, share)
        require(u - t, one, one - share)
    else:
        # Below its knot the logarithm goes on as a line: u may be raised at the price 1 / knot.
        knotted = np.flatnonzero(shape)
        lift = expansion.variables(knotted.size)
        expansion.require_at_most_zero(lift.scaled(-1.0))
        spread = Entries.selection(knotted).transposed()
        require(t.scaled(-1.0), one, u + lift.mixed(spread, count))
        return t + lift.scaled(1 / shape[knotted]).mixed(spread, count)
    return t

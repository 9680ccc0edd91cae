"""A model with a few scenarios written out in place of each recourse, for a start or for a ray."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.decompose.recourse import Recourse
from subgrad.decompose.scenarios import Scenarios
from subgrad.decompose.varying import Varying, constant
from subgrad.methods.engine import Settings
from subgrad.methods.status import Status
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.constraint import Constraint
from subgrad.model.curvature import Curvature
from subgrad.model.expression import Expression
from subgrad.model.graph import Values
from subgrad.model.model import Model
from subgrad.model.variable import Variable

# The sample has a scenario for so many, within these numbers of scenarios and of rows.
_SCENARIOS_PER_DRAW, _MOST_DRAWS, _MOST_SAMPLED_ROWS = 20, 100, 900
_LEAST_DRAWS = 5  # that the rows may not forbid
_LARGEST_SHARE = 0.5  # of all scenarios: a larger sample would be the problem itself

# What stands for an oracle, given its argument: the sum of its outputs, and the rows that it needs.
Stand = Callable[[Oracle, Expression], tuple[Expression, list[Constraint]]]


def sampled_start(model: Model, settings: Settings) -> tuple[Status, Array | None]:
    """The ending and the solution with a sample of the scenarios. Other oracles count 0."""

    def stand(atom: Oracle, z: Expression) -> tuple[Expression, list[Constraint]]:
        families = atom.families if isinstance(atom, Recourse) else []
        return _written_out([_sample(each) for each in families], z)

    families = [f for atom in model.atoms if isinstance(atom, Recourse) for f in atom.families]
    is_small = sum(each.W.shape[0] for each in families) <= _MOST_SAMPLED_ROWS
    if not is_small and len(families) > _LARGEST_SHARE * sum(map(len, families)):
        return Status.STALLED, None
    status, x = _solved(_substituted(model, stand), settings)
    is_found = status in (Status.OPTIMAL, Status.STALLED) and np.isfinite(x).all()
    return status, x[: model.variable.size] if is_found else None


def is_unbounded(model: Model, x: Array, settings: Settings) -> bool:
    """Whether a ray from the feasible point x proves it.

    The recession function Q∞ of a recourse Q is its program with every finite limit 0, and
    Q(z) ≤ Q(z₀) + Q∞(z − z₀). So the model is unbounded if it is with that in place of Q.
    """
    if any(isinstance(a, Oracle) and not isinstance(a, Recourse) for a in model.atoms):
        return False
    values = Values(x)

    def stand(atom: Any, z: Expression) -> tuple[Expression, list[Constraint]]:
        change, rows = _written_out(
            list(map(_recession, atom.families)), z - values.of(atom.args[0])
        )
        return change + values.of(atom.total())[0], rows

    # x meets its rows only within the tolerance, which does not matter to a ray.
    errors = [(c, values.of(c.expression)) for c in model.constraints]
    shifts = [error if c.is_equality else c.violation(error) for c, error in errors]
    return _solved(_substituted(model, stand, shifts), settings)[0] is Status.UNBOUNDED


def _solved(model: Model, settings: Settings) -> tuple[Status, Array]:
    from subgrad.methods.chain import solve_structured
    from subgrad.methods.conic.lowering.rewriter import unsupported

    if unsupported(model.atoms) is not None:
        return Status.NUMERICAL_ERROR, np.empty(0)
    own = Settings(settings.tol, time_limit=settings.time_limit)
    status, outcome = solve_structured(model, own, first=None if model.atoms else "highs")
    return status, outcome.x


def _substituted(model: Model, stand: Stand, shifts: Sequence[Array] = ()) -> Model:
    """A continuous model without oracles. Its vector begins with that of `model`."""
    old = model.variable
    moves: dict[Any, Any] = {old: Variable(old.size, old.lower, old.upper)}

    def moved(e: Expression) -> Expression:
        blocks = tuple(block._replace(source=moves[block.source]) for block in e.blocks)
        is_affine = all(block.source.curvature is Curvature.AFFINE for block in blocks)
        return Expression(blocks, e.offset, Curvature.AFFINE if is_affine else e.curvature, e.shape)

    rows = []
    for atom in model.atoms:
        if isinstance(atom, Oracle):
            total, own = stand(atom, moved(atom.args[0]).shaped((atom.args[0].size,)))
            # Only the sum of a recourse's outputs is ever used, so the first stands for it.
            reach = np.where(np.arange(atom.size), 0.0, np.inf)
            moves[atom] = outputs = Variable(atom.size, -reach, reach)
            rows += [*own, outputs[0] == total]
        else:
            moves[atom] = twin = copy(atom)
            twin.args, twin.implied = tuple(map(moved, atom.args)), ()
    for k, each in enumerate(model.constraints):
        e = moved(each.expression)
        rows.append(Constraint(e - shifts[k].reshape(e.shape) if shifts else e, each.is_equality))
    return Model(moved(model.objective) + 0.0 * moves[old][0], rows)


def _written_out(families: list[Scenarios], z: Expression) -> tuple[Any, list[Constraint]]:
    """The weighted cost of new variables y, and the rows that tie them to z."""
    total, rows = 0.0, []
    for data in families:
        every, n = np.arange(len(data)), data.W.shape[1]
        lower, upper = data.lower.at(every), data.upper.at(every)
        y = Variable(len(data) * n, lower[:, :n].ravel(), upper[:, :n].ravel())
        total += (data.weights[:, None] * data.cost.at(every)).ravel() @ y
        W = sparse.block_diag([data.W.at(s) for s in every], "csr")
        T = sparse.vstack([data.T.at(s) for s in every], "csr")
        low, high = lower[:, n:].ravel(), upper[:, n:].ravel()
        for sign, limit, is_used in (
            (0, low, low == high),
            (-1, low, (-np.inf < low) & (low < high)),
            (1, high, (low < high) & (high < np.inf)),
        ):
            if is_used.any():
                excess = W[is_used] @ y - limit[is_used]
                excess = excess + T[is_used] @ z[data.seen] if len(data.seen) else excess
                rows.append(Constraint((sign or 1) * excess, not sign))
    return total, rows


def _sample(data: Scenarios) -> Scenarios:
    """Scenarios at even steps through the probability, in a shuffled order."""
    affordable = np.clip(_MOST_SAMPLED_ROWS // max(data.W.shape[0], 1), _LEAST_DRAWS, _MOST_DRAWS)
    count = min(-(-len(data) // _SCENARIOS_PER_DRAW), affordable)
    order = np.random.default_rng(0).permutation(len(data))
    reached = np.cumsum(data.weights[order])
    drawn = order[np.searchsorted(reached, (np.arange(count) + 0.5) / count * reached[-1])]
    return replace(data.taken(drawn), weights=np.full(count, reached[-1] / count))


def _recession(data: Scenarios) -> Scenarios:
    def homogeneous(limit: Varying) -> Varying:
        base, values = (np.where(np.isinf(each), each, 0.0) for each in (limit.base, limit.values))
        return Varying(base, limit.places, values)

    if data.shares_duals and not data.T.varies:  # the scenarios then all become the same
        first = replace(data.taken(slice(1)), weights=data.weights.sum(keepdims=True))
        data = replace(first, lower=constant(data.lower.at(0)), upper=constant(data.upper.at(0)))
    return replace(data, lower=homogeneous(data.lower), upper=homogeneous(data.upper))

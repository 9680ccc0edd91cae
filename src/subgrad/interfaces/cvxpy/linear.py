"""CVXPY's affine atoms. Every expression, whatever its dimensions, is kept flat, row by row."""

import math
from collections.abc import Callable
from functools import lru_cache, reduce
from operator import add
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.interfaces.cvxpy.internals import kind
from subgrad.interfaces.cvxpy.variables import dense
from subgrad.model.atoms.cumulative import cumsum
from subgrad.model.atoms.stacking import concatenated
from subgrad.model.expression import Expression, as_expression

#: An argument: a flat expression, or the value of a constant as CVXPY holds it, uncopied.
Operand = Any
Rule = Callable[[Any, list[Operand]], Expression | None]


def flat(operand: Operand) -> Expression:
    if isinstance(operand, Expression):
        return operand if operand.ndim == 1 else operand.shaped((operand.size,))
    return as_expression(dense(operand).reshape(-1))


def positions(shape: tuple[int, ...]) -> Indices:
    """An array of this shape that holds each entry's place in the flat expression."""
    return _counted(math.prod(shape)).reshape(shape)


@lru_cache(maxsize=8)
def _counted(size: int) -> Indices:
    """Cached, or indexing each entry of a variable in a loop would take quadratic time."""
    counted = np.arange(size)
    counted.flags.writeable = False
    return counted


def taken(e: Expression, places: Any) -> Expression:
    """The entries at `places`, in their shape. A run of them shares the data."""
    shape, places = np.shape(places), np.asarray(places, dtype=np.intp).reshape(-1)
    shape = shape if len(shape) <= 2 else places.shape
    if not len(places) or (len(places) > 1 and (np.diff(places) != 1).any()):
        return e.taken(places, shape)
    is_whole = len(places) == e.size
    return (
        e.shaped(shape) if is_whole else e.taken(slice(int(places[0]), int(places[-1]) + 1), shape)
    )


def spread(operand: Operand, shape: tuple[int, ...], to: tuple[int, ...]) -> Expression:
    """An operand of `shape`, broadcast."""
    e = flat(operand)
    return e if shape == to else flat(taken(e, np.broadcast_to(positions(shape), to)))


def broadcast_operands(atom: Any, operands: list[Operand]) -> list[Expression]:
    return [spread(e, each.shape, atom.shape) for e, each in zip(operands, atom.args, strict=True)]


def reduced_places(atom: Any) -> Indices:
    """A matrix whose column j holds the places that an atom with an axis reduces to output j."""
    places = positions(atom.args[0].shape)
    axes = range(places.ndim) if atom.axis is None else np.atleast_1d(atom.axis).tolist()
    return np.moveaxis(places, list(axes), range(len(axes))).reshape(-1, atom.size)


def total(atom: Any, operands: list[Operand]) -> Expression:
    """The sums along the atom's axes."""
    e = flat(operands[0])
    if atom.size == 1:
        return e @ np.ones(e.size)
    places = np.sort(reduced_places(atom).T, axis=1)
    parts = (np.ones(e.size), places.reshape(-1), np.arange(0, e.size + 1, places.shape[1]))
    return e.mapped(sparse.csr_array(parts, shape=(atom.size, e.size)), (atom.size,))


def _selection(atom: Any, operands: list[Operand]) -> Expression:
    return taken(flat(operands[0]), atom.numeric([positions(atom.args[0].shape)]))


def _reshape(atom: Any, operands: list[Operand]) -> Expression:
    places = positions(atom.args[0].shape).reshape(atom.shape, order=atom.order)
    return taken(flat(operands[0]), places)


def _stack(atom: Any, operands: list[Operand]) -> Expression:
    starts = np.cumsum([0, *(each.size for each in atom.args)])
    places = [start + positions(each.shape) for start, each in zip(starts, atom.args, strict=False)]
    return taken(concatenated(list(map(flat, operands))), atom.numeric(places))


def arguments_of(atom: Any) -> list[Any]:
    """The arguments to translate. A product broadcasts a scalar itself, and more cheaply."""
    if kind(atom) != "multiply":
        return atom.args
    return [each.args[0] if kind(each) == "Promote" else each for each in atom.args]


def _factors(value: Any, shape: tuple[int, ...]) -> float | Array:
    """One number if they are all equal, which keeps a block's structure."""
    factors = dense(value)
    factors = (factors if factors.size == 1 else np.broadcast_to(factors, shape)).reshape(-1)
    return float(factors[0]) if (factors == factors[0]).all() else factors


def _multiply(atom: Any, operands: list[Operand]) -> Expression:
    k = 0 if isinstance(operands[0], Expression) else 1
    e, factor = operands[k], operands[1 - k]
    if sparse.issparse(factor) and factor.shape == atom.shape and e.size in (1, atom.size):
        # As in a sum of x[i] * A[i], whose matrices must stay sparse.
        entries = sparse.coo_array(factor)
        rows = np.ravel_multi_index(entries.coords, atom.shape)
        parts = entries.data.astype(float), (rows, rows % e.size)
        return e.mapped(sparse.csr_array(parts, shape=(atom.size, e.size)), (atom.size,))
    return spread(e, atom.args[k].shape if e.size > 1 else (), atom.shape) * _factors(
        factor, atom.shape
    )


def _divide(atom: Any, operands: list[Operand]) -> Expression:
    return spread(operands[0], atom.args[0].shape, atom.shape) / _factors(operands[1], atom.shape)


def _matmul(atom: Any, operands: list[Operand]) -> Expression:
    left, right = atom.args
    if not (left.ndim and right.ndim):
        return _multiply(atom, operands)
    if left.ndim > 2 or right.ndim > 2:
        return _stacked_matmul(atom, operands)
    if isinstance(operands[0], Expression):
        return operands[0].shaped(left.shape) @ operands[1]
    return operands[1].shaped(right.shape).__rmatmul__(operands[0])


def _stacked_matmul(atom: Any, operands: list[Operand]) -> Expression:
    """Each term left[..., i, k] * right[..., k, j] is an entry of one sparse matrix."""
    left, right = (
        positions(each.shape) if isinstance(e, Expression) else dense(e)
        for e, each in zip(operands, atom.args, strict=True)
    )
    right = right.reshape(-1, 1) if right.ndim < 2 else right
    terms = np.broadcast_arrays(np.atleast_2d(left)[..., :, None, :], right.mT[..., None, :, :])
    k = 0 if isinstance(operands[0], Expression) else 1
    starts = np.arange(0, terms[0].size + 1, terms[0].shape[-1])
    parts = terms[1 - k].astype(float).ravel(), terms[k].flatten(), starts
    matrix = sparse.csr_array(parts, shape=(atom.size, operands[k].size))
    return operands[k].mapped(matrix, (atom.size,))


def _trace(atom: Any, operands: list[Operand]) -> Expression:
    places = np.diagonal(positions(atom.args[0].shape), axis1=-2, axis2=-1)
    return taken(operands[0], places.reshape(atom.size, -1)) @ np.ones(places.shape[-1])


def _cumsum(atom: Any, operands: list[Operand]) -> Expression:
    places = positions(atom.args[0].shape)
    if atom.axis is not None and places.ndim:
        places = np.moveaxis(places, atom.axis, 0)
        places = places.reshape(len(places), -1)
    else:
        places = places.reshape(-1, 1)
    totals = cumsum(taken(flat(operands[0]), places))
    return taken(flat(totals), np.argsort(places, axis=None))


def by_jacobian(atom: Any, operands: list[Operand]) -> Expression:
    """Any affine atom, from the Jacobian that CVXPY gives. That goes column by column."""
    stand_ins = [
        cp.Variable(each.shape, value=np.zeros(each.shape))
        if isinstance(operand, Expression)
        else cp.Constant(operand)
        for each, operand in zip(atom.args, operands, strict=True)
    ]
    copy = atom.copy(stand_ins)
    result, jacobians = flat(copy.value), copy.grad
    for stand_in, e in zip(stand_ins, operands, strict=True):
        if isinstance(e, Expression):
            jacobian = jacobians[stand_in]
            by_output = sparse.csr_array(jacobian.T if np.ndim(jacobian) else [[jacobian]])
            rows = np.argsort(positions(atom.shape).ravel("F"))
            columns = np.argsort(positions(stand_in.shape).ravel("F"))
            result = result + e.mapped(by_output[rows][:, columns].sorted_indices(), (atom.size,))
    return result


# Each output of these atoms is one entry of an argument.
_SELECTIONS = ("index", "special_index", "transpose", "broadcast_to", "diag_mat", "upper_tri")
_WRAPPED = ("nonneg", "nonpos", "psd", "nsd", "symmetric", "hermitian", "skew_symmetric")
_IDENTITIES = ("real", "conj", *(f"{each}_wrap" for each in _WRAPPED))
RULES: dict[str, Rule] = {
    **dict.fromkeys(_SELECTIONS, _selection),
    **dict.fromkeys(("Hstack", "Vstack", "Concatenate"), _stack),
    **dict.fromkeys(_IDENTITIES, lambda atom, operands: operands[0]),
    "Promote": lambda atom, operands: spread(operands[0], (), atom.shape),
    "NegExpression": lambda atom, operands: -operands[0],
    "DivExpression": _divide,
    "AddExpression": lambda atom, operands: reduce(add, broadcast_operands(atom, operands)),
    "multiply": _multiply,
    "MulExpression": _matmul,
    "reshape": _reshape,
    "Sum": total,
    "Trace": _trace,
    "cumsum": _cumsum,
}

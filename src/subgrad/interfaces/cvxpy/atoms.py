"""CVXPY's atoms that are subgrad's too. A rule returns None for a form that subgrad lacks."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from subgrad.errors import ModelError
from subgrad.interfaces.cvxpy.internals import kind
from subgrad.interfaces.cvxpy.likeness import larger_multiple, multiple
from subgrad.interfaces.cvxpy.linear import (
    Operand,
    Rule,
    broadcast_operands,
    flat,
    reduced_places,
    taken,
    total,
)
from subgrad.interfaces.cvxpy.variables import dense
from subgrad.model.atoms import largest, norms, piecewise, restricted, smooth
from subgrad.model.atoms.eigenvalue import lambda_max
from subgrad.model.atoms.quadratic import quad_form
from subgrad.model.atoms.singular import NuclearNorm, sigma_max
from subgrad.model.curvature import Curvature
from subgrad.model.expression import Expression, as_expression


def exponent(atom: Any) -> float:
    return float(atom.p.value)


def is_one_sided_power(atom: Any) -> bool:
    """Whether CVXPY takes this convex power as defined only for nonnegative arguments."""
    p = exponent(atom)
    is_even = math.log2(p).is_integer() if kind(atom) == "PowerApprox" and p > 1 else p % 2 == 0
    return p > 1 and not is_even


def tolerant_quad_form(e: Expression, P: Any) -> Expression:
    """CVXPY takes an asymmetric P, and eigenvalues of the wrong sign up to a fixed size."""
    try:
        return quad_form(e, P)
    except ModelError:
        P = P / 2 + P.T / 2
        with suppress(ModelError):
            return quad_form(e, P)
        shift = math.copysign(cp.settings.EIGVAL_TOL, P.diagonal().sum())
        return quad_form(e, P + shift * sparse.eye_array(e.size))


def _elementwise(function: Callable[[Expression], Expression]) -> Rule:
    return lambda atom, operands: function(operands[0])


def _reduction(function: Callable[..., Expression]) -> Rule:
    def rule(atom: Any, operands: list[Operand]) -> Expression:
        if atom.size == 1:
            return function(operands[0])
        return function(taken(operands[0], reduced_places(atom)), axis=0)

    return rule


def _of_matrix(function: Callable[[Expression], Expression]) -> Rule:
    def rule(atom: Any, operands: list[Operand]) -> Expression | None:
        shape = atom.args[0].shape
        return function(operands[0].shaped(shape)) if len(shape) == 2 else None

    return rule


def _largest_of(pieces: list[Expression]) -> Expression:
    if len(pieces) == 2:
        varying, other = sorted(pieces, key=lambda piece: piece.is_constant)
        if other.is_constant and not other.offset.any():
            return piecewise.pos(varying)
        if varying.curvature is Curvature.AFFINE and (c := multiple(other, varying) or 0) < 0:
            return larger_multiple(varying, c)
    return piecewise.maximum(*pieces)


def _power(atom: Any, operands: list[Operand]) -> Expression | None:
    (e,), p = operands, exponent(atom)
    if p > 1:
        # Of a convex argument, CVXPY's one-sided power is the increasing one.
        is_clipped = is_one_sided_power(atom) and e.curvature is not Curvature.AFFINE
        return smooth.power(piecewise.pos(e) if is_clipped and not e.sign.is_nonnegative else e, p)
    if p in (0, 1):
        return e if p else as_expression(np.ones(e.size))
    return restricted.sqrt(e) if p == 0.5 else restricted.inv_pos(e) if p == -1 else None


def _pnorm(atom: Any, operands: list[Operand]) -> Expression | None:
    return _reduction(norms.norm2)(atom, operands) if atom.p == 2 else None


def _huber(atom: Any, operands: list[Operand]) -> Expression:
    limit = dense(atom.M.value).item()
    return smooth.huber(operands[0], limit) if limit else as_expression(np.zeros(atom.size))


def _quad_over_lin(atom: Any, operands: list[Operand]) -> Expression | None:
    x, y = map(flat, operands)
    if y.is_constant:
        return total(atom, [smooth.square(x)]) / y.offset[0] if y.offset[0] > 0 else None
    return restricted.quad_over_lin(x, y) if atom.size == 1 else None


def _sum_largest(atom: Any, operands: list[Operand]) -> Expression | None:
    (e,) = operands
    return largest.sum_largest(e, min(atom.k, e.size)) if atom.size == 1 else None


RULES: dict[str, Rule] = {
    "abs": _elementwise(piecewise.abs),
    "exp": _elementwise(smooth.exp),
    "log": _elementwise(smooth.log),
    "log1p": _elementwise(lambda e: smooth.log(e + 1.0)),
    "logistic": _elementwise(smooth.logistic),
    "entr": _elementwise(restricted.entr),
    "huber": _huber,
    "HuberAtom": _huber,  # its name after CVXPY 1.9
    "Power": _power,
    "PowerApprox": _power,
    "maximum": lambda atom, operands: _largest_of(broadcast_operands(atom, operands)),
    "minimum": lambda atom, operands: (
        -_largest_of([-e for e in broadcast_operands(atom, operands)])
    ),
    "max": _reduction(largest.max),
    "min": _reduction(largest.min),
    "log_sum_exp": _reduction(largest.log_sum_exp),
    "sum_largest": _sum_largest,
    "norm1": lambda atom, operands: total(atom, [piecewise.abs(operands[0])]),
    "norm_inf": _reduction(norms.norm_inf),
    "Pnorm": _pnorm,
    "PnormApprox": _pnorm,
    "quad_over_lin": _quad_over_lin,
    "QuadForm": lambda atom, operands: tolerant_quad_form(*operands),
    "lambda_max": _of_matrix(lambda_max),
    "sigma_max": _of_matrix(sigma_max),
    "normNuc": _of_matrix(lambda M: NuclearNorm(M).expression()),
}

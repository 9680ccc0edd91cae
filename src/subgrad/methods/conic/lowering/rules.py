"""The atoms that the lowering knows by class, because a term takes them directly."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from subgrad.methods.conic.affine import Affine
from subgrad.methods.conic.lowering import linear
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.cones import ConeNorm, Excess, ExponentialExcess, PowerExcess
from subgrad.model.atoms.eigenvalue import LambdaMax
from subgrad.model.atoms.largest import ColumnMax, Max
from subgrad.model.atoms.norms import Norm2, NormInf
from subgrad.model.atoms.operator import Operator
from subgrad.model.atoms.piecewise import Maximum
from subgrad.model.atoms.singular import NuclearNorm, SigmaMax
from subgrad.model.atoms.stacking import Concatenation

_Rewriter: TypeAlias = Any  # which imports this module


def interleaved(parts: list[Affine], count: int) -> Affine:
    """Return the rows column by column, if the parts are matrices of `count` columns."""
    rows = Affine.stack(parts)
    return rows.take(np.arange(rows.size).reshape(-1, count).T.reshape(-1))


def _down_columns(rest: Affine, atom: Atom) -> Affine:
    """Return `rest` with a row for each entry of the atom's first argument."""
    return rest if rest.size == 1 else rest.take(np.arange(atom.args[0].size) % atom.size)


def _maximum(rewriter: _Rewriter, atom: Atom, rest: Affine) -> None:
    rewriter.require_pieces(atom, _down_columns(rest, atom))


def _norm_inf(rewriter: _Rewriter, atom: Atom, rest: Affine) -> None:
    argument, rest = rewriter.rows(atom.args[0]), _down_columns(rest, atom)
    rewriter.inequalities += [argument + rest, argument.scaled(-1.0) + rest]


def _norm2(rewriter: _Rewriter, atom: Atom, rest: Affine) -> None:
    rows = interleaved([rest, rewriter.rows(atom.args[0])], atom.size)
    rewriter.add_cones("second_order", np.full(atom.size, rows.size // atom.size), rows)


def _cone_norm(rewriter: _Rewriter, atom: Atom, rest: Affine) -> None:
    rows = interleaved([rest, rewriter.rows(atom.args[0]).scaled(-1.0)], atom.size)
    rewriter.add_cones("second_order", np.full(atom.size, rows.size // atom.size), rows, atom)


def _excess(rewriter: _Rewriter, atom: Excess, rest: Affine) -> None:
    entries = [rewriter.rows(each).scaled(-1.0) for each in atom.args[:3]]
    shifted = [p + rest.scaled(e) if e else p for p, e in zip(entries, atom.centre, strict=True)]
    if isinstance(atom, PowerExcess):
        rewriter.add_cones("power", atom.exponents, interleaved(shifted, atom.size), atom)
    else:
        rewriter.add_cones(
            "exponential", np.zeros(atom.size), interleaved(shifted, atom.size), atom
        )


def _lambda_max(rewriter: _Rewriter, atom: Atom, rest: Affine) -> None:
    rewriter.matrix_inequalities.append((atom, rewriter.rows(atom.args[0]), rest))


def _singular_values(rewriter: _Rewriter, atom: Atom, rest: Affine) -> None:
    rewriter.singular_bounds.append((atom, Affine.stack([rest, rewriter.rows(atom.args[0])])))


def _operator(rewriter: _Rewriter, atom: Operator) -> Affine:
    argument = rewriter.rows(atom.args[0])
    start = linear.plain_start(argument)
    if start is None or argument.offset.any():
        start = rewriter.width
        rewriter.equalities.append(argument - rewriter.new(atom.args[0]))
    return linear.operator_block(atom.operator, start)


def _concatenation(rewriter: _Rewriter, atom: Atom) -> Affine:
    return Affine.stack([rewriter.rows(part) for part in atom.args])


# Each adds the constraint atom + rest <= 0, where `rest` has a row for each output.
BOUNDS: dict[type[Atom], Callable[[_Rewriter, Any, Affine], None]] = {
    Max: _maximum,
    ColumnMax: _maximum,
    Maximum: _maximum,
    NormInf: _norm_inf,
    Norm2: _norm2,
    ConeNorm: _cone_norm,
    ExponentialExcess: _excess,
    PowerExcess: _excess,
    LambdaMax: _lambda_max,
    NuclearNorm: _singular_values,
    SigmaMax: _singular_values,
}
# Each returns rows that stand for the outputs of a linear atom.
OUTPUTS: dict[type[Atom], Callable[[_Rewriter, Any], Affine]] = {
    Operator: _operator,
    Concatenation: _concatenation,
}

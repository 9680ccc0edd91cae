"""Recognising a model as one loss of sparse rows plus one penalty, and bounding its optimum."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.methods.screening.losses import as_pinball
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.piecewise import Abs, Pos
from subgrad.model.atoms.smooth import Square
from subgrad.model.block import Block
from subgrad.model.model import Model

# A sum this small beside its terms is zero up to rounding.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Penalised:
    """Minimise constant + P(v) + Σ max{y rᵢ - softnessᵢ y² / 2 : lowᵢ ≤ y ≤ highᵢ}.

    Here r = scale · (matrix @ v) + column · b + offset, and P is ½‖v‖² if `is_ridge`, else ‖v‖₁.
    The model's variable has `unit` · v in `window`, and the intercept b, if any, at `intercept`.
    """

    matrix: Any
    scale: Array
    column: Array
    offset: Array
    low: Array
    high: Array
    softness: Array
    is_ridge: bool
    constant: float
    window: slice
    unit: Array | float
    intercept: int | None
    loss: Atom

    def point(self, v: Array, b: float) -> Array:
        x = np.full(len(v) + (self.intercept is not None), b)
        x[self.window] = self.unit * v
        return x

    def parts(self, x: Array) -> tuple[Array, float]:
        b = 0.0 if self.intercept is None else float(x[self.intercept])
        return x[self.window] / self.unit, b

    def residuals(self, v: Array, b: float) -> Array:
        return self.scale * (self.matrix @ v) + self.column * b + self.offset

    def transposed(self, y: Array) -> Array:
        return (self.scale * y) @ self.matrix

    def slopes(self, r: Array) -> Array:
        """The y that attains each row's loss."""
        free = np.divide(r, self.softness, out=np.copysign(np.inf, r), where=self.softness > 0)
        return np.clip(free, self.low, self.high)

    def value(self, v: Array, r: Array) -> float:
        y = self.slopes(r)
        penalty = v @ v / 2 if self.is_ridge else np.abs(v).sum()
        return float(self.constant + penalty + y @ (r - self.softness * y / 2))

    def bound(self, y: Array) -> float:
        """The dual value of y, once it is moved into the dual's domain."""
        y = self._balanced(y)
        if not abs(self.column @ y) <= _ROUNDING * (np.abs(self.column) @ np.abs(y)):
            return -np.inf
        image, conjugate = self.transposed(y), 0.0
        if self.is_ridge:
            conjugate = image @ image / 2
        else:
            y = y / max(1.0, np.abs(image).max())
        return float(self.constant + y @ (self.offset - self.softness * y / 2) - conjugate)

    def _balanced(self, y: Array) -> Array:
        """Multipliers with column @ y = 0. Those strictly within their limits move if they can."""
        if not (excess := self.column @ y):
            return y
        room = np.minimum(np.minimum(y - self.low, self.high - y), np.abs(y))
        if (reach := room @ np.abs(self.column)) >= abs(excess):
            return np.clip(y - excess / reach * room * np.sign(self.column), self.low, self.high)
        is_heavy = self.column * y * excess > 0
        return y * (1 - is_heavy * (excess / (self.column @ (y * is_heavy))))


def penalised(model: Model) -> Penalised | None:
    """The model in that form, or None. With a 1-norm the loss must be smooth."""
    variable, blocks = model.variable, model.objective.blocks
    if model.constraints or len(blocks) != 2 or not all(isinstance(b.source, Atom) for b in blocks):
        return None
    if np.isfinite(variable.lower).any() or np.isfinite(variable.upper).any():
        return None
    penalty, loss = blocks if _is_penalty(blocks[0]) else blocks[::-1]
    if not _is_penalty(penalty) or loss.width != loss.source.size:
        return None
    (entries,), is_ridge = penalty.source.args[0].blocks, type(penalty.source) is Square
    strength = _weights(penalty) * (entries.scale**2 if is_ridge else np.abs(entries.scale))
    limits = _limits(loss.source, _weights(loss))
    if limits is None or not (strength > 0).all():
        return None
    argument, low, high, softness = limits
    data = [b for b in argument.blocks if b.window == entries.window and b.matrix is not None]
    others = [b for b in argument.blocks if b.window != entries.window]
    is_plain = all(b.source is variable for b in (entries, *argument.blocks))
    if not (is_plain and len(data) == 1 and len(argument.blocks) == 1 + len(others) <= 2):
        return None
    is_apart = all(
        b.width == 1 and not entries.start <= b.start < entries.window.stop for b in others
    )
    is_smooth = ((softness > 0) | (low == high)).all()
    if not (is_apart and variable.size == entries.width + len(others) and (is_ridge or is_smooth)):
        return None

    matrix, scale = data[0].matrix, data[0].scale + np.zeros(argument.size)
    unit: Any = 1 / (np.sqrt(2 * strength) if is_ridge else strength)
    if (unit == unit[0]).all():
        scale *= (unit := float(unit[0]))
    else:
        matrix = matrix @ sparse.diags_array(unit)
    column = others[0].matvec(np.ones(variable.size)) if others else np.zeros(argument.size)
    return Penalised(
        matrix, scale, column, argument.offset, low, high, softness, is_ridge,
        float(model.objective.offset[0]), entries.window, unit,
        others[0].start if others else None, loss.source,
    )  # fmt: skip


def _is_penalty(block: Block) -> bool:
    atom = block.source
    if type(atom) not in (Square, Abs) or block.width != atom.size:
        return False
    (argument,) = atom.args
    if len(argument.blocks) != 1 or isinstance(argument.blocks[0].source, Atom):
        return False
    return argument.blocks[0].matrix is None and not argument.offset.any()


def _weights(block: Block) -> Array:
    return block.rmatvec(np.ones(1))


def _limits(atom: Atom, weights: Array) -> tuple[Any, Array, Array, Array] | None:
    """The affine argument of a weighted loss, and each row's low, high and softness."""
    if (loss := as_pinball(type(atom), atom.parameters)) is not None:
        quantile, high = loss[0], loss[1] * weights
        return atom.args[0], (quantile - 1) * high, quantile * high, np.zeros(atom.size)
    if type(atom) is not Square:
        return None
    (argument,), is_used = atom.args, weights > 0
    high = np.where(is_used, np.inf, 0.0)
    softness = np.divide(0.5, weights, out=np.zeros(atom.size), where=is_used)
    inner, *others = argument.blocks
    is_hinge = type(inner.source) is Pos and inner.matrix is None and np.all(inner.scale == 1)
    if is_hinge and not (others or argument.offset.any()) and inner.width == inner.source.size:
        return inner.source.args[0], np.zeros(atom.size), high, softness
    return argument, -high, high, softness

"""The unknowns."""

import math
import re
from copy import deepcopy
from fnmatch import translate
from threading import Lock
from typing import Any, NoReturn

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.errors import ModelError
from subgrad.memory import require_memory
from subgrad.model import text
from subgrad.model.block import Block
from subgrad.model.curvature import Curvature, Sign
from subgrad.model.data import real_array, whole_number
from subgrad.model.expression import Expression
from subgrad.model.frames import make_frames_defer
from subgrad.model.indexing import Shape
from subgrad.model.text import Text

# The vectors of length n that even the leanest method holds.
_VECTORS_PER_SOLVE = 12


class _Serials:
    """Numbers the variables in the order of their creation."""

    def __init__(self) -> None:
        self._last, self._lock = 0, Lock()

    def next(self, after: int = 0) -> int:
        with self._lock:
            self._last = max(self._last, after) + 1
            return self._last


_serials = _Serials()


class Variable(Expression):
    """Unknowns: a scalar, a vector or a matrix. A problem may have any number of them.

    Parameters
    ----------
    n : int or tuple of int, optional
        The shape: nothing for a scalar, a length, or ``(rows, columns)``.
    lower, upper : float or array, optional
        Bounds, broadcast to the shape. None or an infinite entry means no bound. Every point at
        which an oracle is called, and every point returned, lies within them. The attributes of
        these names may be changed between solves.
    symmetric : bool
        Whether a square matrix equals its transpose. A bound on an entry holds for its mirror too.
    name : str, optional
        What printed expressions and errors call it, and how a loaded result recognises it.
    shape : int or tuple of int, optional
        CVXPY's name for `n`.
    integer, boolean : bool, mask or list of int
        Which entries must be whole numbers, and which 0 or 1: all of them, those of a mask, or
        those at some positions, counted row by row.

    Attributes
    ----------
    integer : ndarray of bool
        Which entries are whole, the boolean ones included.
    names : tuple of str or None
        The name of each entry, if the variable holds the columns of a file.
    """

    names: tuple[str, ...] | None = None
    has_integers = False
    # In the variable's shape, unless they are False for every entry.
    _integer: Any = False
    _boolean: Any = False

    def __init__(
        self,
        n: int | Shape = (),
        lower: Any = None,
        upper: Any = None,
        *,
        symmetric: bool = False,
        name: str | None = None,
        shape: int | Shape | None = None,
        integer: Any = False,
        boolean: Any = False,
    ) -> None:
        if shape is not None and n != ():
            raise ModelError("a Variable takes its shape once, as n or as shape")
        shape = _checked_shape(n if shape is None else shape, symmetric)
        if not (name is None or (isinstance(name, str) and name)):
            raise ModelError(f"the name of a Variable must be text, not {name!r}")
        size = math.prod(shape)
        require_memory(8.0 * size * _VECTORS_PER_SOLVE, f"a problem with {size:,} variables")
        self.name, self.symmetric, self.serial = name, bool(symmetric), (_serials.next(), 0)
        if integer is not False or boolean is not False:
            self._boolean = _mask(boolean, "boolean", shape, symmetric)
            self._integer = _mask(integer, "integer", shape, symmetric) | self._boolean
            self.has_integers = bool(self._integer.any())
        self.lower, self.upper = _bounds(lower, upper, shape, symmetric, self._boolean)
        self.first_digest = self.bounds_digest()
        # How many numbers a method sees: of a symmetric matrix, only the upper triangle.
        self.width = shape[0] * (shape[0] + 1) // 2 if symmetric else size
        # For the signature of each `Layout` that has held it, its positions there.
        self.positions: dict[int, set[int]] = {}
        block = Block(self, 0, self.width)
        blocks = (block.taken(triangle_places(shape[0])) if symmetric else block,)
        sign = Sign.between(self.lower.min(), self.upper.max())
        written = Text(name or f"var{self.serial[0]}")
        super().__init__(blocks, np.zeros(size), Curvature.AFFINE, shape, sign, written)
        make_frames_defer()

    def __setstate__(self, state: tuple[dict[str, Any], dict[str, Any]]) -> None:
        for name, value in (state[0] | state[1]).items():
            setattr(self, name, value)
        # A copy is another variable. It comes straight after its original, so that a copied
        # problem keeps its order, and before all that are made from now on.
        first = self.serial[0] if isinstance(self.serial, tuple) else self.serial
        self.serial = first, _serials.next(after=first)

    def __copy__(self) -> "Variable":
        return deepcopy(self)

    def __repr__(self) -> str:
        parts = [str(self.size if self.ndim == 1 else self.shape)] if self.shape else []
        parts += ["symmetric=True"] * self.symmetric + [f"name={self.name!r}"] * bool(self.name)
        return f"Variable({', '.join(parts)})"

    @property
    def value(self) -> NoReturn:
        raise AttributeError("a Variable holds no value; after solving, use result.value(x)")

    @property
    def integer(self) -> Any:
        return np.broadcast_to(self._integer, self.shape)

    def matching(self, pattern: str) -> Indices:
        """The positions of the entry with this name, or else of those that fit it as a pattern.

        Only * and ? are special, since brackets are common in names.
        """
        names = self.names or ()
        fits = re.compile(translate(pattern.replace("[", "[[]"))).match
        found = [names.index(pattern)] if pattern in names else []
        found = found or [position for position, name in enumerate(names) if fits(name)]
        if not found:
            known = ", ".join(names[:4]) + ", ..." * (len(names) > 4)
            raise ModelError(
                f"no column is called {pattern!r}; "
                + (f"the names are {known}" if names else f"the entries of {self} have no names")
            )
        return np.array(found)

    def declaration(self) -> str:
        """Its name, shape and bounds, in a line."""
        kind = "symmetric" if self.symmetric else "shape"
        parts = [f"{self}: {kind} {self.shape}" if self.shape else f"{self}: scalar"]
        if self.has_integers:
            parts.append("integer" if self.integer.all() else f"{self.integer.sum()} integer")
        for symbol, bound in ((">=", self.lower), ("<=", self.upper)):
            if np.isfinite(bound).any():
                parts.append(
                    f"{symbol} {text.of(bound.min() if (bound == bound.min()).all() else bound)}"
                )
        return ", ".join(parts)

    def bounds_digest(self) -> int:
        """A number that changes when the user changes a bound, in place or not."""
        lower, upper = self.lower, self.upper
        if not (type(lower) is type(upper) is np.ndarray and lower.shape == upper.shape):
            return 0  # not as the constructor leaves them
        return hash((lower.shape, lower.tobytes(), upper.tobytes()))

    def accept_bounds(self) -> bool:
        """Check changed bounds. Returns whether they still give the sign that was declared."""
        kind = self.shape, self.symmetric, self._boolean
        self.lower, self.upper = _bounds(self.lower, self.upper, *kind)
        sign = Sign.between(self.lower.min(), self.upper.max())
        return sign.value & self.sign.value == self.sign.value

    def packed(self, value: Array) -> Array:
        """The `width` numbers that stand for a value of this shape."""
        if not self.symmetric:
            return value.reshape(-1)
        matrix = value.reshape(self.shape)
        return (matrix / 2 + matrix.T / 2)[np.triu_indices(len(matrix))]


def triangle_places(order: int) -> Indices:
    """For each entry of a symmetric matrix, row by row, its place in the upper triangle."""
    rows, columns = np.triu_indices(order)
    places = np.empty((order, order), dtype=np.intp)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return places.reshape(-1)


def _checked_shape(given: Any, symmetric: bool) -> Shape:
    lengths = given if isinstance(given, tuple | list) else (given,)
    shape = tuple(whole_number(each, "the length of a Variable", least=1) for each in lengths)
    if len(shape) > 2:
        raise ModelError(f"a Variable has at most two dimensions, not the shape {shape}")
    if symmetric and (len(shape) != 2 or shape[0] != shape[1]):
        raise ModelError(f"a symmetric Variable must be a square matrix, not of shape {shape}")
    return shape


def entry_mask(given: Any, role: str, shape: Shape) -> Any:
    """Which entries are meant by True, False, a mask, or a list of positions counted row by row."""
    size, mask = math.prod(shape), np.zeros(shape, bool)
    try:
        array = np.asarray(False if given is None else given)
        if array.dtype == bool:
            mask[...] = array
        elif array.size:
            # Ones and zeros may be meant as a mask, and then some position comes twice.
            mask.reshape(-1)[array] = True
            if array.ndim != 1 or mask.sum() < array.size:
                raise ValueError
    except (ValueError, IndexError):
        raise ModelError(
            f"{role} must be True, False, a mask of booleans of shape {shape}, or a list of "
            f"distinct positions below {size}, not {given!r:.60}"
        ) from None
    return mask


def _mask(given: Any, role: str, shape: Shape, symmetric: bool) -> Any:
    mask = entry_mask(given, role, shape)
    return mask | mask.T if symmetric else mask


def _bounds(
    lower: Any, upper: Any, shape: Shape, symmetric: bool, boolean: Any
) -> tuple[Array, Array]:
    lower, upper = _bound(lower, "lower", shape, -np.inf), _bound(upper, "upper", shape, np.inf)
    if boolean is not False:
        np.maximum(lower, 0.0, out=lower, where=boolean)
        np.minimum(upper, 1.0, out=upper, where=boolean)
    if symmetric:
        lower, upper = np.maximum(lower, lower.T), np.minimum(upper, upper.T)
    if (lower > upper).any():
        index = tuple(np.argwhere(lower > upper)[0].tolist())
        where = f" at index {index[0] if len(index) == 1 else list(index)}" if index else ""
        raise ModelError(f"lower > upper{where}: {lower[index]:g} > {upper[index]:g}")
    return lower, upper


def _bound(given: Any, side: str, shape: Shape, absent: float) -> Array:
    if given is None:
        return np.full(shape, absent)
    bound = real_array(_filled(given, absent), f"the {side} bound")
    if np.isnan(bound).any():
        raise ModelError(f"the {side} bound contains NaN; use {absent} for no bound")
    if (bound == -absent).any():
        raise ModelError(f"the {side} bound contains {-absent}, which no point satisfies")
    try:
        return np.broadcast_to(bound, shape).copy()
    except ValueError:
        raise ModelError(f"the {side} bound has shape {bound.shape}, not {shape}") from None


def _filled(given: Any, absent: float) -> Any:
    if isinstance(given, list | tuple):
        return [_filled(entry, absent) for entry in given]
    return absent if given is None else given

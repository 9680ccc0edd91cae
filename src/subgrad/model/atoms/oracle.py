"""The user's own functions."""

import math
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.errors import ModelError, OracleError
from subgrad.model import text
from subgrad.model.answers import Cut, Infeasible, real_numbers
from subgrad.model.atoms.base import Atom, HostAtom, Linearisation, printed
from subgrad.model.data import whole_number
from subgrad.model.differences import Differences, Span
from subgrad.model.expression import Expression
from subgrad.model.indexing import Shape
from subgrad.model.variable import Variable

_FLOAT = np.dtype(np.float64)
FULL_ACCURACY = 1e-9  # asked of an inexact oracle where no method has said what it needs
LARGEST_PIECE = 4096  # the samples in one call of a full pass


class Oracle(HostAtom):
    """A convex function known only through `fn`. The derivative it gives may be fn's own buffer.

    With `sense` -1, `fn` is concave and the atom is its negative. A tuple `e` holds several
    arguments. Either way methods see a convex function of one flat z.
    """

    name = "oracle"
    travels = True
    given_name: str | None = None
    keeps_terms = False  # `bundle` may not merge its outputs' cuts, whatever the master costs
    position: int | None = None  # among the oracles of the problem last solved, if it has several

    def __init__(
        self,
        fn: Callable[..., Any],
        e: Any,
        size: int | None,
        sense: int = 1,
        is_inexact: bool = False,
        name: str | None = None,
    ) -> None:
        self.fn, self.sense, self.is_inexact = fn, sense, is_inexact
        self._takes_several = isinstance(e, tuple | list) and any(
            isinstance(each, Expression) for each in e
        )
        super().__init__(*(e if self._takes_several else [e]))
        self.given_name = name
        self.shape = () if size is None else (size,)
        # As `fn` gets them.
        self._shapes = [argument.shape or (1,) for argument in self.args]

    @property
    def is_flat(self) -> bool:
        """Whether `fn` takes z as it is."""
        return not self._takes_several and len(self._shapes[0]) == 1

    def __str__(self) -> str:
        name = self.given_name or getattr(self.fn, "__name__", type(self.fn).__name__)
        return f"oracle {name!r}{self._numeral()}"

    @property
    def identity(self) -> str:
        """What it is called in any problem: its text less the position."""
        return str(self).removesuffix(self._numeral())

    def _numeral(self) -> str:
        return "" if self.given_name or self.position is None else f" (number {self.position})"

    def _text(self) -> text.Text:
        return text.call("oracle", self.args)

    def function(self) -> Callable[..., Any]:
        """An inexact oracle's takes the accuracy after z."""
        return self.fn if self.is_flat else partial(_call_with_shapes, self.fn, self._shapes)

    def answer_at(self, z: Array) -> Linearisation:
        return self.linearise(self.function(), z.copy(), *[FULL_ACCURACY] * self.is_inexact)

    def value(self, z: Array) -> Array | float:
        return self.answer_at(z).value

    def data(self) -> Iterable[Any]:
        is_plain = self.is_flat and self.sense > 0
        return super().data() if is_plain else (*super().data(), self.sense, *self._shapes)

    def failure(self, error: Exception) -> Exception:
        return OracleError(f"{self} raised {type(error).__name__}: {error}")

    def unpack(self, answer: Any) -> Linearisation:
        if isinstance(answer, Cut | Infeasible):
            answer = [answer]
        count = len(answer) if isinstance(answer, tuple | list) else 0
        if count and isinstance(answer[0], Cut | Infeasible):
            if not all(isinstance(each, type(answer[0])) for each in answer):
                raise OracleError(f"{self} returned a list that is not all Cut or all Infeasible")
            return self._cuts(answer) if isinstance(answer[0], Cut) else self._outside(answer)
        if count not in (2, 3):
            raise OracleError(
                f"{self} must return (value, subgradient), a Cut or an Infeasible, not "
                f"{type(answer).__name__} {answer!r:.60}; if it has only a value, pass "
                "subgradient=False"
            )
        extra = self._numbers(answer[2], "third item").copy() if len(answer) == 3 else None
        return Linearisation(self._value(answer[0]), self._derivative(answer[1]), extra)

    def _cuts(self, given: Sequence[Cut]) -> Linearisation:
        cuts, upper = [], np.full(self.shape, np.inf)
        for cut in given:
            value, error = self._value(cut.value), self._numbers(cut.error, "Cut with an error")
            if error.size not in (1, self.size) or not (error >= 0.0).all():
                raise OracleError(
                    f"{self} returned a Cut with the error {cut.error!r:.60}; it must be at "
                    "least 0, with one number in all or one for each value"
                )
            primal = None if cut.primal is None else self._numbers(cut.primal, "primal").copy()
            cuts.append(Linearisation(value, self._derivative(cut.slope).copy(), primal))
            upper = np.minimum(upper, value + error.reshape(self.shape if error.size > 1 else ()))
        if len(cuts) > 1:
            cuts.sort(key=lambda cut: -np.sum(cut.value))
        if len(cuts) == 1 and (upper == cuts[0].value).all():
            return cuts[0]
        return cuts[0]._replace(value=upper if self.shape else float(upper), cuts=tuple(cuts))

    def _outside(self, given: Sequence[Infeasible]) -> Linearisation:
        cuts = []
        for cut in given:
            violation = self._numbers(cut.violation, "violation")
            slope = self._joined(cut.slope, ())
            if violation.size != 1 or not 0.0 < violation.item() < np.inf:
                raise OracleError(
                    f"{self} returned Infeasible with the violation {cut.violation!r:.60}; it must "
                    "be one finite number greater than 0, so that the cut excludes the point"
                )
            if not np.isfinite(slope).all():
                raise OracleError(f"{self} returned Infeasible with NaN or inf in its slope")
            cuts.append(Linearisation(violation.item(), slope.copy()))
        value = np.full(self.shape, np.inf) if self.shape else np.inf
        flat = sparse.csr_array((self.size, len(slope))) if self.shape else np.zeros(len(slope))
        return Linearisation(value, flat, None, tuple(cuts), is_outside=True)

    def _value(self, value: Any) -> Array | float:
        # No convex function is -inf, and a maximum would hide it: NaN is always noticed.
        if isinstance(value, float) and not self.shape:
            value *= self.sense
            return value if value > -np.inf else np.nan
        values = self.sense * self._numbers(value, "value")
        if values.size != self.size:
            raise OracleError(
                f"{self} returned a value of shape {values.shape}, not {self.shape}; "
                "declare m values with size=m"
            )
        values = np.where(values > -np.inf, values, np.nan).reshape(-1)
        return values if self.shape else float(values[0])

    def _derivative(self, given: Any) -> Any:
        """The convex atom's subgradient or Jacobian by z."""
        derivative = self._joined(given, self.shape)
        return derivative if self.sense > 0 else -derivative

    def _joined(self, given: Any, outputs: Shape) -> Any:
        """The derivative of outputs of this shape by z, from those by each argument."""
        if not self._takes_several:
            return self._derivative_by(given, self._shapes[0], outputs)
        if not isinstance(given, tuple | list) or len(given) != len(self._shapes):
            raise OracleError(
                f"{self} takes {len(self._shapes)} arguments, so it must return (value, (g1, g2, "
                f"...)) with a subgradient for each, not {given!r:.60}"
            )
        pairs = zip(given, self._shapes, strict=True)
        parts = [self._derivative_by(part, shape, outputs) for part, shape in pairs]
        is_sparse = any(map(sparse.issparse, parts))
        return _sparse_joined(parts) if is_sparse else np.concatenate(parts, axis=-1)

    def _derivative_by(self, derivative: Any, shape: Shape, outputs: Shape) -> Any:
        """The derivative by one argument of this shape, with that argument's axes flattened."""
        expected, flat = (*outputs, *shape), (*outputs, math.prod(shape))
        if type(derivative) is np.ndarray:
            if derivative.shape == expected == flat and derivative.dtype is _FLOAT:
                return derivative
        elif sparse.issparse(derivative):
            if outputs and derivative.shape == flat:
                return sparse.csr_array(derivative, dtype=np.float64, copy=True)
            derivative = derivative.toarray()
        kind = "Jacobian" if outputs else "subgradient"
        array = self._numbers(derivative, kind)
        if np.squeeze(array).shape != tuple(length for length in expected if length != 1):
            raise OracleError(f"{self} returned a {kind} of shape {array.shape}, not {expected}")
        return array.reshape(flat)

    def _numbers(self, item: Any, role: str) -> Array:
        if (array := real_numbers(item)) is not None:
            return array
        raise OracleError(f"{self} returned a {role} that is not real numbers: {item!r:.60}")


class NonconvexOracle(Oracle):
    """An oracle that is known not to be convex, so that no certificate applies."""


class _Derived(Oracle):
    """An oracle whose answer takes many calls of `fn`. Its `function` checks each of them."""

    def detached(self) -> Self:
        """A copy that can answer, and is light to send: it has no arguments."""
        twin = copy(self)
        twin.args = ()
        return twin

    def failure(self, error: Exception) -> Exception:
        return error if isinstance(error, OracleError) else super().failure(error)

    def unpack(self, answer: Any) -> Linearisation:
        return answer

    def _call(self, z: Array, *more: Any) -> Any:
        try:
            return Oracle.function(self)(z, *more)
        except Exception as error:
            raise Oracle.failure(self, error) from error


class SampledOracle(_Derived):
    """A mean over `samples`, of which ``fn(z, index)`` takes some. Its answer is a full pass."""

    samples: int

    def function(self) -> Callable[..., Any]:
        return partial(self.detached().mean_over, range(self.samples), LARGEST_PIECE)

    def on_batch(self, z: Array, index: Indices) -> Linearisation:
        """The mean over these samples. Its derivative may be fn's own buffer."""
        answer = self._call(z.copy(), index)
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise OracleError(
                f"{self} has samples=, so it must return the mean (value, subgradient) over the "
                f"samples in its last argument, not {type(answer).__name__} {answer!r:.60}"
            )
        return Linearisation(self._value(answer[0]), self._derivative(answer[1]))

    def mean_over(self, span: range, piece: int, z: Array) -> Linearisation:
        """The mean over a span of the samples, with at most `piece` of them in a call."""
        value: Any = 0.0
        derivative: Any = None
        for start in span[::piece]:
            index = np.arange(start, min(start + piece, span.stop))
            share, answer = len(index) / len(span), self.on_batch(z, index)
            with np.errstate(invalid="ignore"):
                value, part = value + share * answer.value, share * answer.derivative
                derivative = part if derivative is None else derivative + part
        return Linearisation(value, derivative)


class ValueOracle(_Derived):
    """`fn` gives only values. To methods it is an inexact oracle, whose cuts are differences."""

    _span = Span.BOUNDS
    _anchor: Array | None = None

    def within(self, span: Span, anchor: Array | None) -> Self:
        """A copy whose cuts need not hold throughout the bounds; see `Differences`."""
        twin = copy(self)
        twin._span, twin._anchor = span, anchor
        return twin

    def function(self) -> Callable[..., Any]:
        lower, upper = map(np.concatenate, zip(*map(_range_of, self.args), strict=True))
        return Differences(self.detached().value, lower, upper, self._span, self._anchor)

    def value(self, z: Array) -> Array | float:
        answer = self._call(z.copy())
        if isinstance(answer, Cut | Infeasible) or (isinstance(answer, tuple) and not self.shape):
            raise OracleError(
                f"{self} has subgradient=False, so it must return only its value, not "
                f"{type(answer).__name__} {answer!r:.60}"
            )
        return self._value(answer)


def _range_of(e: Expression) -> tuple[Array, Array]:
    """Limits on the entries of an affine expression, from the bounds of its variables."""
    lower, upper = e.offset.copy(), e.offset.copy()
    for block in e.blocks:
        if not isinstance(x := block.source, Variable):
            return np.full(e.size, -np.inf), np.full(e.size, np.inf)
        rows, columns, factors = block.without_zeros().triplets()
        ends = factors * np.array([x.packed(x.lower)[columns], x.packed(x.upper)[columns]])
        lower += np.bincount(rows, ends.min(axis=0), e.size)
        upper += np.bincount(rows, ends.max(axis=0), e.size)
    return lower, upper


def number_oracles(atoms: Iterable[Atom]) -> None:
    """Give the user's oracles among a problem's atoms their positions, from 0, for messages."""
    oracles = [atom for atom in atoms if isinstance(atom, Oracle) and atom.travels]
    for position, atom in enumerate(oracles):
        atom.position = position if len(oracles) > 1 else None


def _call_with_shapes(fn: Callable[..., Any], shapes: list[Shape], z: Array, *more: Any) -> Any:
    pieces = np.split(z, np.cumsum([math.prod(shape) for shape in shapes[:-1]], dtype=int))
    return fn(*map(np.reshape, pieces, shapes), *more)


def _sparse_joined(parts: list[Any]) -> sparse.csr_array:
    return sparse.hstack([sparse.csr_array(part) for part in parts], format="csr")


@printed
def oracle(
    fn: Callable[..., Any],
    e: Any,
    size: int | None = None,
    *,
    concave: bool = False,
    inexact: bool = False,
    name: str | None = None,
    samples: int | None = None,
    subgradient: bool = True,
) -> Expression:
    """A convex or concave function of affine arguments, given as code.

    Parameters
    ----------
    fn : callable
        ``fn(z)`` takes a float64 array and returns ``(value, subgradient)``, the subgradient in
        the shape of z. With several arguments, ``fn(z1, z2)`` returns ``(value, (g1, g2))``. An
        array returned as a third item is averaged into ``Result.recovered``. A function of one
        vector that is compiled with ``numba.njit`` is called without going through Python.
        `fn` may instead return a `Cut`, an `Infeasible`, or a list of either.
    e : Expression or tuple of Expression
        The argument or arguments. A scalar arrives with shape (1,).
    size : int, optional
        With ``size=m``, `fn` returns m values and, for each argument, a Jacobian of shape
        ``(m, *z.shape)``, or a sparse one of shape ``(m, z.size)``.
    concave : bool
        The function is concave, and `fn` returns a supergradient.
    inexact : bool
        Call ``fn(z, accuracy)``, where `accuracy` is the largest ``Cut.error`` that is of use now.
        `fn` may do worse, and says so in its `Cut`.
    name : str, optional
        What messages call it. By default the function's name and, in a problem with several
        oracles, its position among them, counted from 0.
    samples : int, optional
        The function is a mean over so many samples. ``fn(z, index)`` returns the mean value and
        subgradient over those in the integer array `index`.
    subgradient : bool
        With False, `fn` returns only the value. A cut then takes 2 to 4 calls for each entry of z,
        and more near a kink.

    Returns
    -------
    Expression
        A scalar, or a vector of `size` entries.
    """
    if not callable(fn):
        raise ModelError(f"oracle(fn, e) needs a function first, not {type(fn).__name__}")
    if name is not None and not (isinstance(name, str) and name):
        raise ModelError(f"an oracle's name must be a string that is not empty, not {name!r}")
    size = None if size is None else whole_number(size, "size", least=1)
    if not isinstance(subgradient, bool | np.bool_):
        raise ModelError(
            f"subgradient must be True or False, not {subgradient!r:.60}; `fn` itself returns "
            "(value, subgradient)"
        )
    if bool(inexact) + (samples is not None) + (not subgradient) > 1:
        raise ModelError("an oracle takes only one of inexact=True, samples= and subgradient=False")
    kind = SampledOracle if samples is not None else Oracle if subgradient else ValueOracle
    atom = kind(fn, e, size, -1 if concave else 1, bool(inexact) or not subgradient, name)
    if isinstance(atom, SampledOracle):
        atom.samples = whole_number(samples, "samples", least=1)
    return -atom.expression() if concave else atom.expression()

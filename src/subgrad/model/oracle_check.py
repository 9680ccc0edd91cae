"""Testing an oracle against the inequality that defines a subgradient."""

from collections.abc import Callable
from dataclasses import dataclass
from inspect import signature
from typing import Any, NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError, OracleError
from subgrad.model.atoms.base import Linearisation
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.curvature import Curvature
from subgrad.model.data import finite_array, whole_number
from subgrad.model.flattening import Flattening
from subgrad.model.variable import Variable

# Close pairs show a slightly wrong slope, which curvature hides from distant ones; distant pairs
# show what is not convex. Relative to each entry of x0, or to 1.
_NEAREST, _FARTHEST = 1e-5, 1e2
# Errors below these shares of the terms compared count as rounding.
_DOUBLE_NOISE, _SINGLE_NOISE = 1e-11, 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class OracleCheck:
    """What `check_oracle` found. It is true if the oracle passed.

    Attributes
    ----------
    ok : bool
        Whether every pair satisfies f(y) ≥ f(x) + g(x) @ (y − x), up to rounding.
    violation : float
        By how much the worst pair fails that; 0 if none does.
    x, y : ndarray of shape (n,)
        The worst pair, flattened. The subgradient is the one at `x`.
    row : int
        Which of the oracle's values it concerns.
    message : str
        The same in a sentence, with the likely cause.
    """

    ok: bool
    violation: float
    x: Array
    y: Array
    row: int
    message: str

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return self.message


class _CutAt(NamedTuple):
    point: Array
    value: Array
    slope: Any


def check_oracle(
    fn: Callable[[Array], Any],
    x0: Any,
    *,
    lower: Any = None,
    upper: Any = None,
    size: int | None = None,
    samples: int = 60,
    seed: int = 0,
    concave: bool = False,
    inexact: bool = False,
) -> OracleCheck:
    """Test the subgradient inequality on every pair of some points around `x0`.

    A failure proves that the function is not convex or the subgradient is wrong. A pass is
    evidence, not proof.

    Parameters
    ----------
    fn : callable
        As for `oracle`.
    x0 : array, or tuple of arrays for several arguments
        The centre of the sample, and one of its points. Try the kinks.
    lower, upper : float or array, optional
        Bounds outside which `fn` is not called; for several arguments, a tuple with one each.
    size : int, optional
        As for `oracle`.
    samples : int
        How many times to call `fn`. Points with a value of NaN or inf are left out.
    seed : int
        Selects the points.
    concave : bool
        As for `oracle`; the inequality is then reversed.
    inexact : bool
        As for `oracle`. A `Cut` must lie below every value plus its error, and an `Infeasible`
        must exclude no point that has a value.

    Returns
    -------
    OracleCheck

    Raises
    ------
    OracleError
        If `fn` raises, or returns something that is not a value and a subgradient.
    """
    if not callable(fn):
        raise ModelError(f"check_oracle needs a function first, not {type(fn).__name__}")
    takes_several = isinstance(x0, tuple) and _takes_several(fn, x0, inexact)
    centres = [_centre(each) for each in (x0 if takes_several else [x0])]
    limits = (
        _one_each(bound, len(centres)) if takes_several else [bound] for bound in (lower, upper)
    )
    variables = [Variable(c.shape, *pair) for c, *pair in zip(centres, *limits, strict=True)]
    size = None if size is None else whole_number(size, "size", least=1)
    arguments = variables if takes_several else variables[0]
    atom = Oracle(fn, arguments, size, -1 if concave else 1, inexact)
    centre = np.concatenate([each.reshape(-1) for each in centres])
    points = _sample(
        centre, Flattening(variables, []).variable, whole_number(samples, "samples", least=3), seed
    )
    answers = [_answer_at(atom, point) for point in points]
    inside, uppers, cuts = _finite_answers(atom, points, answers)
    failure = _check_domain(atom, points, answers, inside)
    return _verdict(atom, inside, uppers, cuts) if failure is None else failure


def _takes_several(fn: Callable[..., Any], x0: tuple[Any, ...], inexact: bool) -> bool:
    """Whether a tuple holds arguments, not the entries of one vector."""
    try:
        signature(fn).bind(x0, *[0.0] * inexact)
    except TypeError:
        return True
    except ValueError:
        pass
    return any(isinstance(each, np.ndarray) and each.ndim for each in x0)


def _centre(x0: Any) -> Array:
    centre = finite_array(x0, "x0")
    return centre if centre.ndim == 2 and 1 not in centre.shape else centre.reshape(-1)


def _one_each(bound: Any, count: int) -> list[Any]:
    if isinstance(bound, tuple) and len(bound) != count:
        raise ModelError(f"got {len(bound)} bounds for {count} arguments")
    return list(bound) if isinstance(bound, tuple) else [bound] * count


def _sample(centre: Array, variable: Variable, count: int, seed: int) -> Array:
    """The centre, and points in opposite directions from it at every scale."""
    centre = np.clip(centre, variable.lower, variable.upper)
    radii = np.geomspace(_NEAREST, _FARTHEST, count // 2)[:, None]
    moves = radii * np.random.default_rng(seed).standard_normal((len(radii), len(centre)))
    moves = np.vstack([np.zeros_like(centre), moves, -moves])[:count]
    return np.clip(centre + moves * np.maximum(1.0, np.abs(centre)), variable.lower, variable.upper)


def _answer_at(atom: Oracle, point: Array) -> Linearisation:
    with np.errstate(all="ignore"):
        answer = atom.answer_at(point)
    return answer._replace(derivative=answer.derivative.copy())


def _finite_answers(
    atom: Oracle, points: Array, answers: list[Linearisation]
) -> tuple[Array, Array, list[_CutAt]]:
    """The points at which the oracle is finite, its values there, and their cuts."""
    kept, values, cuts = [], [], []
    for number, (point, answer) in enumerate(zip(points, answers, strict=True)):
        has_value = np.isfinite(answer.value).all()
        if has_value and np.isfinite(abs(answer.derivative).max()):
            kept.append(point)
            values.append(np.reshape(answer.value, -1))
            for cut in answer.cuts or [answer]:
                slope = cut.derivative.reshape(atom.size, -1)
                cuts.append(_CutAt(point, np.reshape(cut.value, -1), slope))
        elif not number and not answer.is_outside:
            part = "subgradient" if has_value else "value"
            raise OracleError(f"{atom} returned a {part} with NaN or inf at x0")
    if len(kept) < 2 and any(answer.is_outside for answer in answers):
        raise OracleError(
            f"{atom} returned Infeasible at nearly every sampled point, which leaves nothing to "
            "compare; give an x0 well inside its domain"
        )
    if len(kept) < 2:
        raise OracleError(f"{atom} is NaN or inf at every sampled point but x0")
    return np.array(kept), np.array(values), cuts


def _check_domain(
    atom: Oracle, points: Array, answers: list[Linearisation], inside: Array
) -> OracleCheck | None:
    """A failure, if a feasibility cut excludes a point that has a value."""
    for point, answer in zip(points, answers, strict=True):
        for cut in answer.cuts if answer.is_outside else ():
            excess = cut.value + (inside - point) @ cut.derivative
            size = cut.value + (abs(inside) + abs(point)) @ abs(cut.derivative)
            if (excess > _SINGLE_NOISE * size).any():
                other = inside[(excess / size).argmax()]
                message = (
                    f"{atom} failed: its feasibility cut at x = {_shown(point)} excludes "
                    f"y = {_shown(other)}, where it has a value. Check the sign of the slope."
                )
                return OracleCheck(
                    False, float(excess[(excess / size).argmax()]), point, other, 0, message
                )
    return None


def _shown(point: Array) -> str:
    return np.array2string(point, precision=6, threshold=10)


def _verdict(atom: Oracle, points: Array, values: Array, cuts: list[_CutAt]) -> OracleCheck:
    # Arrays are indexed by the cut, the other point, and the row.
    levels = np.array([cut.value for cut in cuts])
    predicted = np.array([(slope @ (points - point).T).T for point, _, slope in cuts])
    reach = np.array([(abs(slope) @ (abs(points) + abs(point)).T).T for point, _, slope in cuts])
    actual = values[None] - levels[:, None]
    with np.errstate(over="ignore"):
        is_single = (values == values.astype(np.float32)).all()
    noise = reach + np.abs(values[None]) + np.abs(levels[:, None]) + 1e-3 * np.median(abs(values))
    noise *= _SINGLE_NOISE if is_single else _DOUBLE_NOISE
    excess = predicted - actual
    failures = np.where(excess > noise, excess, 0.0)
    first, second, row = np.unravel_index(failures.argmax(), failures.shape)
    violation = float(failures.max())
    if not violation:
        message = f"{atom} passed: no subgradient contradicts a value at {len(points)} points."
        return OracleCheck(True, 0.0, points[0], points[1], 0, message)
    if (-predicted - actual <= noise).all():
        cause = "The subgradient seems to have the wrong sign."
    elif (-excess <= noise).all():
        cause = f"The function seems {Curvature(-atom.sense)}; pass concave={atom.sense > 0}."
    else:
        cause = f"The subgradient is wrong, or the function is not {Curvature(atom.sense)}."
    x, y = _shown(cuts[first].point), _shown(points[second])
    side = "above" if atom.sense > 0 else "below"
    message = (
        f"{atom} failed{f' in row {row}' if atom.shape else ''}: the subgradient at x = {x} "
        f"puts the value at y = {y} at least {violation:.3g} {side} what it is. {cause}"
    )
    return OracleCheck(False, violation, cuts[first].point, points[second], int(row), message)

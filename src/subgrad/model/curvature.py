"""The one rule that keeps every expression affine, convex or concave.

f(g₁, ..., gₖ) is convex if f is convex and each gᵢ is affine, or convex where f increases in it,
or concave where f decreases in it; likewise for concave (Grant, Boyd and Ye 2006, "Disciplined
convex programming"). Sums and products with constants are the case of an affine f.
"""

from collections.abc import Callable, Iterable
from enum import Enum
from typing import Protocol

import numpy as np

from subgrad.errors import ModelError
from subgrad.model.data import Matrix
from subgrad.model.text import Text


class Curvature(Enum):
    """What is known of an expression, entry by entry."""

    CONCAVE = -1
    AFFINE = 0
    CONVEX = 1

    def __str__(self) -> str:
        return self.name.lower()


class Sign(Enum):
    """What is known of every entry, within the variables' bounds. The values are bit flags."""

    UNKNOWN = 0
    NONNEGATIVE = 1
    NONPOSITIVE = 2
    ZERO = 3

    def __str__(self) -> str:
        return "of unknown sign" if self is Sign.UNKNOWN else self.name.lower()

    @staticmethod
    def between(least: float, greatest: float) -> "Sign":
        return _SIGNS[bool(least >= 0) + 2 * bool(greatest <= 0)]

    @staticmethod
    def of(numbers: float | Matrix) -> "Sign":
        if isinstance(numbers, float):
            return Sign.between(numbers, numbers)
        entries = numbers if isinstance(numbers, np.ndarray) else numbers.data
        return Sign.between(entries.min(initial=0.0), entries.max(initial=0.0))

    @property
    def is_nonnegative(self) -> bool:
        return self in (Sign.NONNEGATIVE, Sign.ZERO)

    @property
    def is_nonpositive(self) -> bool:
        return self in (Sign.NONPOSITIVE, Sign.ZERO)

    def plus(self, other: "Sign") -> "Sign":
        """The sign of a sum, or of entries taken from both."""
        return _SIGNS[self._value_ & other._value_]

    def times(self, other: "Sign") -> "Sign":
        if Sign.ZERO in (self, other):
            return Sign.ZERO
        if Sign.UNKNOWN in (self, other):
            return Sign.UNKNOWN
        return Sign.NONNEGATIVE if self is other else Sign.NONPOSITIVE


_SIGNS = tuple(Sign)


class Monotonicity(Enum):
    """How a function moves with one argument. Each value is how a refusal puts it."""

    NONE = "is not monotone"
    INCREASING = "is increasing"
    DECREASING = "is decreasing"
    WITH_MAGNITUDE = "increases only where its argument is nonnegative"

    def direction(self, sign: Sign) -> int:
        """1 if the function rises with an argument of this sign, -1 if it falls, else 0."""
        if self is Monotonicity.WITH_MAGNITUDE:
            return 1 if sign.is_nonnegative else -1 if sign.is_nonpositive else 0
        return (self is Monotonicity.INCREASING) - (self is Monotonicity.DECREASING)


class Operand(Protocol):
    """What the rule needs to know of an argument."""

    curvature: Curvature
    sign: Sign
    text: Text


def composed(
    name: str,
    curvature: Curvature,
    arguments: Iterable[tuple[Monotonicity, Operand]],
    whole: Callable[[], Text],
) -> Curvature:
    """The curvature of the function `name` of its arguments; a refusal quotes ``whole()``."""
    result, cause = curvature, None
    for monotonicity, argument in arguments:
        if argument.curvature is Curvature.AFFINE:
            continue
        bend = Curvature(monotonicity.direction(argument.sign) * argument.curvature.value)
        if result is Curvature.AFFINE and bend is not Curvature.AFFINE:
            result, cause = bend, argument
        elif bend is Curvature.AFFINE or bend is not result:
            if cause is not None:
                raise _opposed(whole(), cause, argument)
            raise _not_composable(whole(), name, curvature, monotonicity, argument)
    return result


def of_sum(left: Operand, right: Operand, whole: Text) -> Curvature:
    if left.curvature is Curvature.AFFINE or left.curvature is right.curvature:
        return right.curvature
    if right.curvature is Curvature.AFFINE:
        return left.curvature
    raise _opposed(whole, left, right)


def of_product(operand: Operand, factors: float | Matrix, whole: Text) -> tuple[Curvature, Sign]:
    """The curvature and sign after multiplying by numbers, elementwise or as a matrix."""
    curvature = operand.curvature
    sign = Sign.of(factors)
    if curvature is Curvature.AFFINE or sign is Sign.ZERO:
        return Curvature.AFFINE, operand.sign.times(sign)
    if sign is Sign.UNKNOWN:
        raise ModelError(
            f"{whole} is not convex or concave: {operand.text} is {curvature}, and it is "
            "multiplied by coefficients of both signs"
        )
    flipped = curvature if sign is Sign.NONNEGATIVE else Curvature(-curvature.value)
    return flipped, operand.sign.times(sign)


def _opposed(whole: Text, first: Operand, second: Operand) -> ModelError:
    return ModelError(
        f"{whole} is not convex or concave: {first.text} is {first.curvature} and {second.text} "
        f"is {second.curvature}; a convex term plus a concave one, or minus a convex one, need be "
        "neither"
    )


def _not_composable(
    whole: Text, name: str, curvature: Curvature, monotonicity: Monotonicity, argument: Operand
) -> ModelError:
    needed, found = "an affine argument", f"a {argument.curvature} argument"
    if monotonicity is Monotonicity.WITH_MAGNITUDE:
        needed += ", a nonnegative convex one or a nonpositive concave one"
        found += f", {argument.sign}"
    elif monotonicity is not Monotonicity.NONE:
        needed = f"an affine or {Curvature(-argument.curvature.value)} argument"
    claim = "convex or concave" if curvature is Curvature.AFFINE else curvature
    return ModelError(
        f"{whole} is not {claim} by the composition rule: {name} needs {needed}, since it "
        f"{monotonicity.value}, and {argument.text} is {found}"
    )

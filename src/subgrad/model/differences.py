"""Cuts of a convex function from its values alone.

Entry i of every subgradient at p lies between the backward and the forward difference. So the
central difference is off by at most d/2h, for the second difference d over the step h. Where that
is too much, the second differences at p ± h tell curvature, which they share with d and which
cancels, from a kink, which they do not. A cut is lowered by what its slope's error comes to at a
distance, and its `error` is how far it then lies below the value.

Trials often lie on kinks, so p is then a point aside from z. The farther it is, the longer a step
fits between the kinks, and the less rounding matters; but the lower its cut may be at z. Two calls
along the ray tell by how much, so the distance is chosen before any slope is paid for.
"""

from collections.abc import Callable, Iterator
from enum import Enum, auto
from zlib import crc32

import numpy as np

from subgrad.arrays import Array
from subgrad.model.atoms.base import Linearisation

Values = Callable[[Array], Array | float]

_EPSILON, _SINGLE_EPSILON = float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps)
# Lengths are relative to each entry of z, or to 1.
_AFFINE_STEPS, _SMOOTH_STEP, _NOISY_STEPS = (1e-3, 1e-4), 1e-5, (1e-3, 1e-2)
_DISTANCES = 0.1 * 0.25 ** np.arange(16)
_STEP_SHARES = 0.5 * 0.25 ** np.arange(6)  # of the distance: the first that is clear of kinks
_MOVES, _CUTS = 12, 3  # directions that are tried, and the most of them that get a cut
_SCATTERS = (
    0.1,
    3.0,
    0.02,
    0.5,
)  # of moves away from the anchor, in turn: kinks may run that way too
_KINK = 10.0  # times the noise: a larger second difference that is not curvature
_SHORTENING, _SHORTENINGS = 4.0, 2  # of the step along an axis that meets a kink
_FLAT_PROBES, _BISECTIONS = (1e-4, 1e-3, 1e-2, -1e-2, 1e-1, -1e-1, 1.0), 20
_SHORT_SPAN = 30.0  # times the distance over which the values change by the accuracy


def reach(z: Array) -> Array:
    """How far each entry may move with a cut from z sure to hold, as in `bundle`'s certificate."""
    return np.maximum(np.abs(z), max(1.0, np.linalg.norm(z) / np.sqrt(len(z))))


class Span(Enum):
    """Where a cut is sure to hold."""

    SHORT = auto()  # well beyond where the function changes by the accuracy asked
    REACH = auto()
    BOUNDS = auto()  # also up to any finite bounds


class Differences:
    """An inexact oracle for `values`, which it calls only between `lower` and `upper`.

    With an `anchor`, cuts hold within its reach, and moves lead away from it: if it is the minimum,
    that stays on the piece that z is on.
    """

    def __init__(
        self, values: Values, lower: Array, upper: Array, span: Span, anchor: Array | None
    ) -> None:
        self.values, self.lower, self.upper = values, lower, upper
        self.span, self.anchor = span, anchor

    def __call__(self, z: Array, accuracy: float) -> Linearisation:
        given = self.values(z.copy())
        here = np.reshape(given, -1)
        levels, slopes = np.full(len(here), -np.inf), np.full((len(here), len(z)), np.nan)
        if np.isfinite(here).all():
            with np.errstate(all="ignore"):
                for level, slope in _Neighbourhood(self, z, here, accuracy).cuts(levels):
                    is_higher = level > levels
                    levels[is_higher], slopes[is_higher] = level[is_higher], slope[is_higher]
                    if (here - levels <= accuracy).all():
                        break
        is_found, levels = np.isfinite(levels).all(), np.minimum(levels, here)
        cut = Linearisation(*((levels, slopes) if np.ndim(given) else (levels[0], slopes[0])))
        return Linearisation(given, cut.derivative, None, (cut,) if is_found else ())


class _Neighbourhood:
    """The search for one cut at z. Arrays of values have a row for each output."""

    def __init__(self, function: Differences, z: Array, here: Array, accuracy: float) -> None:
        self._values, self._z, self._here, self._accuracy = function.values, z, here, accuracy
        self._lower, self._upper = np.minimum(function.lower, z), np.maximum(function.upper, z)
        self._size, self._near = np.maximum(1.0, np.abs(z)), reach(z)
        self._away = np.zeros(len(z))
        if function.anchor is not None:
            self._near = np.abs(z - function.anchor) + reach(function.anchor)
            away = (z - function.anchor) / self._size
            self._away = away * (np.sqrt(len(z)) / (np.linalg.norm(away) or 1.0))
        room = np.maximum(z - self._lower, self._upper - z)
        self._near = self._far = np.minimum(room, self._near)
        self._is_short = function.span is Span.SHORT
        if function.span is Span.BOUNDS:
            self._near = self._far = np.where(np.isfinite(room), room, self._near)
        self._generator = np.random.default_rng(crc32(z.tobytes()))
        self._terms = np.abs(here)  # the size of the terms that make up each value
        self._seen_noise = np.zeros(len(here))
        self._is_single, self._has_varied = np.ones(len(here), bool), np.zeros(len(here), bool)

    def cuts(self, best: Array) -> Iterator[tuple[Array, Array]]:
        """Values at z and slopes, for as long as they promise to beat the `best` values."""
        p, h = self._placed(0.0, _SMOOTH_STEP)
        values = self._on_line(p, h)
        self._note_slope(np.ptp(values, axis=1) * len(p) / (8 * _SMOOTH_STEP))
        if self._is_short:
            self._near = self._near * min(1.0, _SHORT_SPAN * self._accuracy / self._terms.max())
        if self._is_smooth(values, h):
            for step in _AFFINE_STEPS if self._is_affine(values) else ():
                if self._is_affine(self._on_line(*(longer := self._placed(0.0, step)))):
                    p, h = longer
                    break
            yield self._cut(p, h)
        moves = []
        for attempt in range(_MOVES):
            moves.append(self._best_move(_SCATTERS[attempt % len(_SCATTERS)]))
            if moves[-1][0] <= self._accuracy:
                yield self._cut(*moves.pop()[1:])
        for error, p, h in sorted(moves, key=lambda move: move[0])[:_CUTS]:
            if 2 * error < (self._here - best).max():
                yield self._cut(p, h)
        is_noisy = (self._noise > _KINK * _EPSILON * self._terms).any()
        for step in _NOISY_STEPS if is_noisy else ():
            yield self._cut(*self._placed(0.0, step))
        if not np.isfinite(best).all():  # the edge of the domain may be near
            yield self._cut(*self._placed(0.0, _DISTANCES[-1]))

    @property
    def _noise(self) -> Array:
        """Of a difference of two values."""
        epsilon = np.where(self._is_single & self._has_varied, _SINGLE_EPSILON, _EPSILON)
        return np.maximum(self._seen_noise, epsilon * self._terms)

    def _placed(self, move: Array | float, step: float) -> tuple[Array, Array]:
        """The point z + move, turned back at the bounds, and steps that have room about it."""
        z, lower, upper = self._z, self._lower, self._upper
        h = np.minimum(step * self._size, (upper - lower) / 8)
        p = np.where((z + move < lower) | (z + move > upper), z - _SCATTERS[0] * move, z + move)
        margin = h * self._generator.uniform(2.1, 3.9, len(z))  # at random: ties are common there
        p = np.clip(p, lower + margin, upper - margin)
        return p, (p + h) - p

    def _on_line(self, p: Array, h: Array) -> Array:
        """Five values about p, in steps that cross about as many kinks as h does along the axes."""
        line = h * self._generator.uniform(-1, 1, len(h)) * min(1.0, 3 / np.sqrt(len(h)))
        values = self._at(p + np.arange(-2, 3)[:, None] * line)
        self._note_noise(-np.diff(values, 2).min(axis=1) / 2)
        return values

    def _is_affine(self, values: Array) -> bool:
        return bool((np.abs(np.diff(values, 2)).max(axis=1) <= _KINK * self._noise).all())

    def _is_smooth(self, values: Array, h: Array) -> bool:
        """Whether their second differences agree."""
        harmless = self._accuracy / (2 * _per_step(self._near, h).sum())
        kink = np.ptp(np.diff(values, 2), axis=1)
        return bool((kink <= np.maximum(_KINK * self._noise, harmless)).all())

    def _best_move(self, scatter: float) -> tuple[float, Array, Array]:
        """The error expected, the point and its steps: the farthest that is accurate enough."""
        direction = self._away + scatter * self._generator.standard_normal(len(self._z))
        direction *= np.sqrt(len(direction)) / np.linalg.norm(direction)
        best = np.inf, self._z, self._size
        for distance in _DISTANCES:
            move = distance * self._size * direction
            p, h = self._placed(move, _STEP_SHARES[0] * distance)
            if self._lowering(h).max() >= best[0]:
                break
            there, nearer = self._at(np.array([p, p + (self._z - p) / 8])).T
            shortfall = self._here - there - 8 * (nearer - there)
            if (error := (shortfall + self._lowering(h)).max()) < best[0]:
                best = error, p, h
            if 2 * error <= self._accuracy:
                break
        error, p, h = best
        for shorter in _STEP_SHARES / _STEP_SHARES[0]:
            if not np.isfinite(error) or self._is_smooth(
                self._on_line(p, shorter * h), shorter * h
            ):
                break
        error += (self._lowering(shorter * h) - self._lowering(h)).max()
        return error, p, (p + shorter * h) - p

    def _lowering(self, h: Array) -> Array:
        """What noise comes to within the span. It is independent from axis to axis."""
        return self._noise * np.linalg.norm(_per_step(self._near, h))

    def _cut(self, p: Array, h: Array) -> tuple[Array, Array]:
        there = self._here if (p == self._z).all() else self._at(p[None])[:, 0]
        slopes, kinks = np.zeros((2, len(there), len(p)))
        axes, h = np.flatnonzero(h), h.copy()
        for left in range(_SHORTENINGS, -1, -1):
            slopes[:, axes], kinks[:, axes] = self._central(p, there, h, axes)
            self._note_slope(np.abs(np.nan_to_num(slopes)) @ np.abs(p))
            is_clear = (kinks <= self._harmless(h, _KINK)).all(axis=0)
            if not (left and len(axes := np.flatnonzero(~is_clear))):
                break
            h[axes] = (p[axes] + h[axes] / _SHORTENING) - p[axes]
        self._probe(p, there, h, slopes, kinks)
        # Second differences have more noise than the slopes.
        errors = _per_step(np.maximum(kinks - 3 * self._noise[:, None], 0.0), h)

        def within(distances: Array) -> Array:
            return errors @ distances + self._noise * np.linalg.norm(_per_step(distances, h))

        lowering = np.clip(self._accuracy / 4, within(self._near), within(self._far))
        return there + slopes @ (self._z - p) - within(np.abs(self._z - p)) - lowering, slopes

    def _harmless(self, h: Array, noises: float) -> Array:
        """A second difference that is noise, or small enough for the accuracy as it is."""
        affordable = self._accuracy * h / (len(h) * np.maximum(self._near, h))
        return np.fmax(noises * self._noise[:, None], affordable)

    def _central(self, p: Array, there: Array, h: Array, axes: Array) -> tuple[Array, Array]:
        """The slopes along some axes, and the part of each second difference that may be a kink."""
        there = there[:, None]
        below, above = self._along(p, -h, axes), self._along(p, h, axes)
        middle = (above - there) - (there - below)
        kinks, least = np.abs(middle), middle.copy()
        if (bent := (kinks > self._harmless(h, 4.0)[:, axes]).any(axis=0)).any():
            sides = [
                (self._along(p, step, axes[bent]) - inner[:, bent]) - (inner[:, bent] - there)
                for step, inner in ((-2 * h, below), (2 * h, above))
            ]
            three = np.array([middle[:, bent], *sides])
            kinks[:, bent] = np.fmin(kinks[:, bent], np.ptp(three, axis=0))
            least[:, bent] = three.min(axis=0)
        self._note_noise(-least.min(axis=1, initial=0.0) / 2)  # convexity allows none below 0
        return (above - below) / (2 * h[axes]), kinks

    def _probe(self, p: Array, there: Array, h: Array, slopes: Array, kinks: Array) -> None:
        """Look for what the axes hide: values that are rounded, and slopes that rounding hid."""
        move = h * self._generator.uniform(-1, 1, len(p)) / len(p)
        for point in p + move, p - move:
            least = there + slopes @ (point - p) - kinks @ _per_step(np.abs(point - p), h)
            self._note_noise(least - self._at(point[None])[:, 0])
        if (is_flat := ~slopes.any(axis=0) & (h > 0)).any():
            move = self._size * is_flat * self._generator.standard_normal(len(p))
            for point in np.clip(p + np.outer(_FLAT_PROBES, move), self._lower, self._upper):
                if ((changed := self._at(point[None])[:, 0]) != there).any():
                    self._note_noise(self._jump(p, there, point, changed))
                    break

    def _jump(self, flat: Array, level: Array, beyond: Array, changed: Array) -> Array:
        """By how much values jump where a flat stretch ends. Rounded ones do, convex ones not."""
        repeats = 0
        for _ in range(_BISECTIONS):
            middle = (flat + beyond) / 2
            if ((values := self._at(middle[None])[:, 0]) == level).all():
                flat = middle
                continue
            repeats = repeats + 1 if (values == changed).all() else 0
            beyond, changed = middle, values
            if repeats == 2:
                return np.abs(changed - level)
        return np.zeros(len(level))

    def _note_slope(self, change: Array) -> None:
        """Values that change by so much over the size of z have terms as large."""
        self._terms = np.maximum(self._terms, np.abs(self._here) + np.nan_to_num(change, posinf=0))

    def _note_noise(self, noise: Array) -> None:
        self._seen_noise = np.maximum(self._seen_noise, np.nan_to_num(noise, posinf=0))

    def _along(self, p: Array, steps: Array, axes: Array) -> Array:
        def moved(j: int) -> Array:
            point = p.copy()
            point[j] += steps[j]
            return point

        return self._at(map(moved, axes))

    def _at(self, points: "Iterator[Array] | Array") -> Array:
        """A column for each point. A function whose values all fit float32 may compute in it."""
        values = np.array([self._values(np.array(point)) for point in points], float)
        values = values.reshape(-1, len(self._here)).T
        self._is_single &= (values == values.astype(np.float32)).all(axis=1)
        self._has_varied |= (values != self._here[:, None]).any(axis=1)
        return values


def _per_step(amounts: Array, h: Array) -> Array:
    """Over 2h, and 0 for an entry that the bounds fix."""
    return amounts / np.where(h > 0, 2 * h, np.inf)

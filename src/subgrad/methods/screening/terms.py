"""The tall terms of a model, each of which a pass reduces to a few rows."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.methods.screening import rows as passes
from subgrad.methods.screening.rows import Band, Fold, Piece, Reply, Rows, stacked
from subgrad.methods.screening.sample import Sample, sample_share, warm_share
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.largest import Max
from subgrad.model.atoms.piecewise import Pinball, Pos
from subgrad.model.curvature import Curvature
from subgrad.model.expression import Expression
from subgrad.model.variable import Variable

#: What one chunk is to do in a pass.
Task = Callable[[Rows], Reply]

# A band was too narrow if the rows that changed sides outside it are this share of those in it.
_MISSED = 0.05
_WIDENING = 2.5
# The band around a point that is nearly right, as a share of the first band.
_NARROW_BAND = 0.25
# A term widens its band on every failure after so many.
_FREE_FAILURES = 2
# Rows are grouped by their signs at so many of the latest points.
_MOST_POINTS = 8
# A maximum gains so many rows for each column in a pass, and at least so many from a chunk.
_LARGEST_PER_COLUMN, _LEAST_LARGEST = 10, 50


class Origin(NamedTuple):
    """Where a term's rows are: `Rows` in memory, or what `lazy.run` makes them from."""

    chunks: Sequence[Any]
    heights: Sequence[int]
    width: int  # the columns in use


class TallTerm(Atom):
    """A scalar function of many affine rows. It stands in a model as an atom with no arguments."""

    name = "tall term"

    def __init__(self, source: Origin) -> None:
        self.args, self.parameters, self.shape = (), (), ()
        self.source, self.height = source, sum(source.heights)
        self.pieces: list[Piece] = []
        self.total = np.nan  # its value at the point of the last pass
        self.is_exact = True  # whether the pieces before that pass had the same value there

    @property
    def is_whole(self) -> bool:
        """Whether the pieces are the term itself."""
        raise NotImplementedError

    def survey(self, x: Array) -> list[Task]:
        """The first pass, whose pieces estimate the term."""
        raise NotImplementedError

    def begin(self, x: Array, is_warm: bool) -> list[Task]:
        """A pass whose pieces lie below the term and match it near x, forgetting earlier points."""
        return self.check(x, x, must_widen=False)

    def check(self, x: Array, best: Array, must_widen: bool) -> list[Task]:
        """A pass that tests the pieces at x and refines them; `best` is the best earlier point."""
        raise NotImplementedError

    def has_missed(self, x: Array) -> bool:
        """Whether x is far outside the region in which the pieces match the term."""
        return False

    def take(self, replies: Sequence[Reply]) -> None:
        if replies:
            self.total = sum(reply.value for reply in replies)
            earlier: Sequence[Any] = self.pieces or replies
            self.pieces = [reply.piece or old for reply, old in zip(replies, earlier, strict=True)]

    def reduced(self, variable: Variable, is_estimate: bool) -> tuple[Expression, Array]:
        """A vector expression, and the weights whose sum with it stands for the term."""
        raise NotImplementedError

    def rows(self) -> Rows:
        return stacked([piece.rows for piece in self.pieces])

    def _kept(self) -> list[Indices]:
        return [piece.kept for piece in self.pieces]


def affine(rows: Rows, variable: Variable) -> Expression:
    blocks = tuple(block._replace(source=variable) for block in rows.blocks)
    return Expression(blocks, rows.offset, Curvature.AFFINE, (rows.size,))


class TallSum(TallTerm):
    """Σ weight · pinball(r, quantile)."""

    def __init__(self, source: Origin, quantile: float) -> None:
        super().__init__(source)
        self.quantile = quantile
        self._sample_share = sample_share(self.height, source.width)
        self._sample: Sample | None = None
        # In memory, an earlier model with the same rows and weights may have left its sample.
        first = source.chunks[0]
        self._hints = first.hints if isinstance(first, Rows) and first.hints is not None else {}
        self._weights: Any = getattr(first, "weights", None)
        self._points: list[Array] = []
        self._share, self._tie, self._failures = self._sample_share, 0.0, 0
        self._band: tuple[Array, float] | None = None  # the main band's centre and width

    @property
    def is_whole(self) -> bool:
        return self._share >= 1

    def survey(self, x: Array) -> list[Task]:
        self._points = [x]
        weights, sample = self._hints.get("sample", (None, None))
        if sample and sample.sketch.shape[1] == len(x) and np.array_equal(weights, self._weights):
            self._sample, self.pieces = sample, [Piece(sample.rows, np.zeros(0, np.intp))]
            return [partial(passes.value_of_sum, quantile=self.quantile, x=x)]
        common: dict[str, Any] = {"quantile": self.quantile, "x": x, "share": self._sample_share}
        seeds = range(len(self.source.chunks))
        return [partial(passes.sample_of_sum, seed=seed, **common) for seed in seeds]

    def begin(self, x: Array, is_warm: bool) -> list[Task]:
        if self._sample is None and self._sample_share < 1 and (rows := self.rows()).size:
            self._sample = Sample(rows, len(x))
            self._hints["sample"] = self._weights, self._sample
        self._points, self._failures = [x], 0
        if self._sample is None:
            self._share = 1.0
        else:
            self._tie = self._sample.tie(x)
            warm = warm_share(self.height, self.source.width)
            self._share = warm if is_warm else self._sample.band_share(x, self.quantile)
        return self._tasks([self._main_band(x)], [None] * len(self.pieces), is_forced=True)

    def check(self, x: Array, best: Array, must_widen: bool) -> list[Task]:
        self._failures += not self.is_exact
        has_missed = self.has_missed(x)
        bands = []
        is_widened = not self.is_whole and (
            must_widen or has_missed or (not self.is_exact and self._failures >= _FREE_FAILURES)
        )
        if is_widened:
            self._share = min(_WIDENING * self._share, 1.0)
            bands.append(self._main_band(best))
        earlier = [point for point in self._points[-_MOST_POINTS:] if point is not best]
        is_last = best is self._points[-1]
        # A pass compares x with the point before it, which must therefore stay last.
        self._points = [*earlier, best, x] if is_last else [best, *earlier, x]
        bands = [band._replace(point=-2 if is_last else 0) for band in bands]
        bands.append(Band(-1, self._width(x, self._share * _NARROW_BAND)))
        return self._tasks(bands, self._kept(), is_forced=is_widened)

    def has_missed(self, x: Array) -> bool:
        if self._sample is None or self._band is None or self.is_whole:
            return False
        return self._sample.moved_share(*self._band, self._tie, x) > _MISSED * self._share

    def take(self, replies: Sequence[Reply]) -> None:
        super().take(replies)
        self.is_exact = len(self._points) < 2 or not any(reply.piece for reply in replies)

    def reduced(self, variable: Variable, is_estimate: bool) -> tuple[Expression, Array]:
        rows = self._sample.rows if is_estimate and self._sample else self.rows()
        residuals, parameters = affine(rows, variable), (self.quantile,)
        loss = Pos(residuals) if self.quantile == 1 else Pinball(residuals, parameters=parameters)
        return loss.expression(), rows.weights

    def _width(self, x: Array, share: float) -> float:
        return np.inf if self._sample is None else self._sample.band_width(x, share, self._tie)

    def _main_band(self, centre: Array) -> Band:
        self._band = centre, self._width(centre, self._share)
        return Band(0, self._band[1])

    def _tasks(self, bands: list[Band], kept: Sequence[Any], is_forced: bool) -> list[Task]:
        sample = self._sample
        sketch, least = (sample.sketch, sample.least_leverage) if sample else (np.zeros(0), 1.0)
        points = np.array(self._points)
        fold = Fold(points, tuple(bands), sketch, least, self._tie, self._share, is_forced)
        return [
            partial(passes.folded_sum, quantile=self.quantile, fold=fold, kept=own, seed=seed)
            for seed, own in enumerate(kept)
        ]


class TallLinearSum(TallTerm):
    """Σ weight · r, which the first pass reduces for good."""

    curvature = Curvature.AFFINE
    is_whole = True

    def survey(self, x: Array) -> list[Task]:
        return [partial(passes.linear_sum, x=x)] * len(self.source.chunks)

    def check(self, x: Array, best: Array, must_widen: bool) -> list[Task]:
        rows = self.rows()
        self.total = float(rows.residuals(x) @ rows.weights)
        return []

    def reduced(self, variable: Variable, is_estimate: bool) -> tuple[Expression, Array]:
        rows = self.rows()
        return affine(rows, variable), rows.weights


class TallMax(TallTerm):
    """The largest r. The rows that were large at any point so far stand for it."""

    def __init__(self, source: Origin) -> None:
        super().__init__(source)
        self._count = max(_LARGEST_PER_COLUMN * source.width // len(source.chunks), _LEAST_LARGEST)

    @property
    def is_whole(self) -> bool:
        return sum(map(len, self._kept())) == self.height

    def survey(self, x: Array) -> list[Task]:
        return self._tasks(x, [None] * len(self.source.chunks))

    def check(self, x: Array, best: Array, must_widen: bool) -> list[Task]:
        if must_widen:
            self._count = int(_WIDENING * self._count)
        return self._tasks(x, self._kept())

    def take(self, replies: Sequence[Reply]) -> None:
        super().take(replies)
        self.total = max(reply.value for reply in replies)

    def reduced(self, variable: Variable, is_estimate: bool) -> tuple[Expression, Array]:
        return Max(affine(self.rows(), variable)).expression(), np.ones(1)

    def _tasks(self, x: Array, kept: Sequence[Any]) -> list[Task]:
        return [
            partial(passes.largest_rows, x=x, count=self._count, kept=own, seed=seed)
            for seed, own in enumerate(kept)
        ]

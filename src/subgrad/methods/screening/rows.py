"""What a pass does with one chunk of a tall term. On a cluster this runs on the workers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.model.block import Block

# Rows are taken in slabs of this height, so that the temporaries stay in the cache.
_SLAB = 8192
# Up to so many groups, a dense product sums them faster than a sparse one.
_FEW_GROUPS = 4
# A chunk keeps at least so many of its tied or moved rows.
_LEAST_KEPT = 200
_REMEMBERED = 3


class Rows(NamedTuple):
    """The residuals r = Σ blocks · x + offset, each with a weight that is not negative."""

    blocks: tuple[Block, ...]  # without a source
    offset: Array
    weights: Array
    # Rows in memory keep their latest residuals for the next pass, and their leverages for any
    # later model with the same rows. Those only guide the search, so stale ones do no harm.
    memory: dict[bytes, Array] | None = None
    hints: dict[str, Any] | None = None

    def residuals_once(self, x: Array) -> Array:
        if self.memory is None:
            return self.residuals(x)
        key = x.tobytes()
        self.memory[key] = found = self.memory.pop(key) if key in self.memory else self.residuals(x)
        if len(self.memory) > _REMEMBERED:
            del self.memory[next(iter(self.memory))]
        return found

    def leverages_once(self, sketch: Array, least: float) -> Array:
        hints = {} if self.hints is None else self.hints
        known = hints.get("leverages")
        if known is None or known[0] is not sketch:
            known = hints["leverages"] = sketch, np.maximum(self.leverages(sketch), least)
        return known[1]

    @property
    def size(self) -> int:
        return len(self.offset)

    def residuals(self, x: Array) -> Array:
        total = self.offset
        for block in self.blocks:
            matrix: Any = block.matrix
            is_column = block.width == 1 and isinstance(matrix, np.ndarray)
            product = matrix[:, 0] * x[block.start] if is_column else matrix @ x[block.window]
            product *= block.scale
            total = np.add(product, total, out=product)
        return total if self.blocks else total.copy()

    def leverages(self, sketch: Array) -> Array:
        """The length of each row's image under `sketch`."""
        squares = np.empty(self.size)
        is_dense = all(isinstance(block.matrix, np.ndarray) for block in self.blocks)
        height = _SLAB if is_dense else max(self.size, 1)
        for start in range(0, self.size, height):
            slab = slice(start, min(start + height, self.size))
            first, *others = (_image(b.taken(slab) if is_dense else b, sketch) for b in self.blocks)
            for image in others:
                first += image
            np.einsum("ij,ij->j", first, first, out=squares[slab])
        return np.sqrt(squares, out=squares)

    def taken(self, rows: Indices) -> "Rows":
        """Some of the rows, given in ascending order."""
        if len(rows) == self.size:
            return Rows(self.blocks, self.offset, self.weights)
        blocks = tuple(block.taken(rows) for block in self.blocks)
        return Rows(blocks, self.offset[rows], self.weights[rows])

    def averaged(self, groups: Array, weights: Array) -> "Rows":
        """The mean of each group of rows under `weights`, with the group's total weight."""
        count = int(groups.max(initial=0)) + 1
        sums: Any
        if count <= _FEW_GROUPS:
            members = [m for k in range(count) if (m := (groups == k) & (weights > 0)).any()]
            sums = weights * np.array(members, bool).reshape(len(members), self.size)
        else:
            sums = sparse.csc_array((weights, groups, np.arange(self.size + 1)), (count, self.size))
        totals = sums.sum(axis=1)
        used = np.flatnonzero(totals)
        blocks = []
        for block in self.blocks:
            is_scaled = isinstance(block.scale, np.ndarray)
            matrix = _times(sums * block.scale if is_scaled else sums, block.matrix)
            scale = (1.0 if is_scaled else block.scale) / totals[used]
            blocks.append(block._replace(matrix=matrix[used], scale=scale))
        return Rows(tuple(blocks), (sums @ self.offset)[used] / totals[used], totals[used])


def _times(sums: Any, matrix: Any) -> Array:
    if isinstance(sums, np.ndarray):
        # One product for each group, since a product with a few rows at once copies the matrix.
        return np.array([row @ matrix for row in sums]).reshape(len(sums), matrix.shape[1])
    product = sums @ matrix
    return product.toarray() if sparse.issparse(product) else product


def _image(block: Block, sketch: Array) -> Array:
    matrix: Any = block.matrix
    part = sketch[:, block.window]
    if block.width == 1 and isinstance(matrix, np.ndarray):
        return part * (matrix[:, 0] * block.scale)
    if not isinstance(block.scale, np.ndarray):
        return (block.scale * part) @ matrix.T
    return part @ matrix.T * block.scale


def stacked(parts: Sequence[Rows]) -> Rows:
    """The rows of parts that have alike blocks, in order."""
    if len(parts) == 1:
        return parts[0]
    blocks = []
    for alike in zip(*(part.blocks for part in parts), strict=True):
        matrices: list[Any] = [block.matrix for block in alike]
        if any(map(sparse.issparse, matrices)):
            matrix = sparse.vstack(list(map(sparse.csr_array, matrices)), format="csr")
        else:
            matrix = np.concatenate(matrices)
        scale = np.concatenate([np.broadcast_to(block.scale, block.rows) for block in alike])
        blocks.append(Block(None, alike[0].start, alike[0].width, matrix, scale))
    offsets, weights = [part.offset for part in parts], [part.weights for part in parts]
    return Rows(tuple(blocks), np.concatenate(offsets), np.concatenate(weights))


class Piece(NamedTuple):
    """What stands for a chunk in a reduced problem: its rows `kept`, then its groups' means."""

    rows: Rows
    kept: Indices


class Reply(NamedTuple):
    """A chunk's value at the newest point, and a new piece unless its last one is exact there."""

    value: float
    piece: Piece | None


class Band(NamedTuple):
    """The rows with |r| < width · leverage at one of a `Fold`'s points."""

    point: int
    width: float


class Fold(NamedTuple):
    """How a pass folds a sum."""

    points: Array  # the newest last
    bands: tuple[Band, ...]
    sketch: Array
    least_leverage: float
    tie: float  # a residual up to this size is on neither side of the kink
    share: float  # of a chunk's rows, the most tied or moved ones to keep; 1 keeps every row
    is_forced: bool  # whether to make a new piece even if the last one is exact


def pinball_total(residuals: Array, weights: Array, quantile: float) -> float:
    part = np.maximum(residuals, 0.0)
    above = weights @ part
    part -= residuals
    return float(quantile * above + (1 - quantile) * (weights @ part))


def sides(residuals: Array, tie: float) -> Array:
    """-1, 0 or 1 for each residual."""
    return (residuals > tie).view(np.int8) - (residuals < -tie).view(np.int8)


def value_of_sum(rows: Rows, quantile: float, x: Array) -> Reply:
    return Reply(pinball_total(rows.residuals_once(x), rows.weights, quantile), None)


def sample_of_sum(rows: Rows, quantile: float, x: Array, share: float, seed: int) -> Reply:
    """A sample in proportion to the weights, with weights that make its sum unbiased.

    One row is drawn from each stratum of consecutive rows, so sorted data is covered evenly.
    """
    value = value_of_sum(rows, quantile, x).value
    if share >= 1 or not (ends := np.cumsum(rows.weights))[-1]:
        kept = np.flatnonzero(rows.weights)
        return Reply(value, Piece(rows.taken(kept), kept))
    count = int(np.ceil(share * rows.size))
    draws = (np.arange(count) + np.random.default_rng(seed).random(count)) * (ends[-1] / count)
    kept, repeats = np.unique(ends[:-1].searchsorted(draws, "right"), return_counts=True)
    sample = rows.taken(kept)._replace(weights=repeats * (ends[-1] / count))
    return Reply(value, Piece(sample, kept))


def folded_sum(rows: Rows, quantile: float, fold: Fold, kept: Indices | None, seed: int) -> Reply:
    """Check the last piece, which `kept` some rows, at the newest point. Refine it if need be."""
    residuals = list(map(rows.residuals_once, fold.points))
    value = pinball_total(residuals[-1], rows.weights, quantile)
    signs = np.array([sides(each, fold.tie) for each in residuals])
    is_folded = rows.weights > 0
    if kept is not None:
        is_folded[kept] = False
    if not fold.is_forced and not (is_folded & (signs[-1] != signs[-2]) & (signs[-1] != 0)).any():
        return Reply(value, None)

    if fold.share >= 1:
        is_folded[:] = False
    else:
        leverages = rows.leverages_once(fold.sketch, fold.least_leverage)
        for point, width in fold.bands:
            is_folded &= (np.abs(residuals[point]) >= width * leverages) | (signs[point] == 0)
        is_steady = (signs == signs[0]).all(axis=0) & (signs[0] != 0)
        doubtful = np.flatnonzero(is_folded & ~is_steady)
        most = max(int(fold.share * rows.size), _LEAST_KEPT)
        if len(doubtful) > most:
            doubtful = np.random.default_rng(seed).choice(doubtful, most, replace=False)
        is_folded[doubtful] = False
    kept = np.flatnonzero(~is_folded & (rows.weights > 0))
    means = rows.averaged(_groups(signs, is_folded), rows.weights * is_folded)
    return Reply(value, Piece(stacked([rows.taken(kept), means]), kept))


def _groups(signs: Array, is_folded: Array) -> Array:
    """A label for each row, shared by the folded rows that had the same sign at every point."""
    labels = signs[0] + 1
    for later in signs[1:]:
        labels = (3 * labels.astype(np.intp) + later + 1) * is_folded
        labels = (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
    return labels


def linear_sum(rows: Rows, x: Array) -> Reply:
    """Without a kink, the mean of the rows stands for them everywhere."""
    mean = rows.averaged(np.zeros(rows.size, np.int8), rows.weights)
    value = float(mean.residuals(x) @ mean.weights)
    return Reply(value, Piece(mean, np.zeros(0, np.intp)))


def largest_rows(rows: Rows, x: Array, count: int, kept: Indices | None, seed: int) -> Reply:
    """For a maximum: the rows `kept` so far or else a sample, with the `count` largest at x."""
    residuals = rows.residuals(x)
    count = min(count, rows.size)
    if kept is None:
        kept = np.random.default_rng(seed).choice(rows.size, count, replace=False)
    value = float(residuals.max())
    residuals[kept] = -np.inf
    kept = np.union1d(kept, residuals.argpartition(-count)[-count:])
    return Reply(value, Piece(rows.taken(kept), kept))

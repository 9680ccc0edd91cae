"""The checked rows of a fit, in memory or in Dask arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from subgrad.fitting.weights import check_height, is_constant
from subgrad.model.deferred import is_dask


@dataclass(frozen=True, eq=False)
class Observations:
    """Features, targets and weights with the same rows."""

    X: Any
    y: Any
    weights: Any  # a float if all rows weigh the same
    total_weight: float
    classes: Sequence[Any] = ()
    counts: Sequence[int] = ()  # the rows of each class, if Dask has counted them

    def class_totals(self) -> list[float]:
        """The weight of each class."""
        if self.counts and isinstance(self.weights, float):
            return [count * self.weights for count in self.counts]
        totals = [((self.y == label) * self.weights).sum() for label in self.classes]
        return np.asarray(np.stack(totals), dtype=float).tolist()

    def known(self, column: Any, limits: tuple[float, float]) -> Any:
        """A column derived from checked ones. `limits` on its entries spare Dask a pass."""
        if not is_dask(column):
            return column
        from subgrad.model.chunked.arrays import CheckedArray

        return CheckedArray.of(column, limits)


def observations(X: Any, y: Any, weights: Any, classes: Sequence[Any] | None) -> Observations:
    """Check the weights, and everything that is lazy.

    `classes` is None for a regression. If it is empty, the classes are y's sorted values.
    """
    if is_dask(X):
        from subgrad.fitting.survey import surveyed

        return Observations(*surveyed(X, y, weights, classes))
    y, height = np.asarray(y), X.shape[0]
    weights = np.asarray(1.0 if weights is None else weights, dtype=float)
    if weights.ndim:
        check_height("sample_weight", weights.shape, height)
    if is_constant(float(weights.min()), float(weights.max())):
        weights = float(weights.max())
    total = weights * height if isinstance(weights, float) else float(weights.sum())
    if classes is not None and not len(classes):
        classes = np.unique(y)  # type: ignore[assignment]
    return Observations(X, y, weights, total, () if classes is None else classes)

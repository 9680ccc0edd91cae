"""From the scores of a linear classifier to its classes."""

from typing import Any


def class_indices(scores: Any) -> Any:
    """For scores of shape (rows, 1), whether each is positive; for more columns, the largest."""
    return (scores[:, 0] > 0).astype(int) if scores.shape[1] == 1 else scores.argmax(axis=1)

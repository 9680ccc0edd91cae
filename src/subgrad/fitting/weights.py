"""Checks of per-row data that read only its shape and its extremes."""

import numpy as np

from subgrad.errors import ModelError


def check_height(name: str, shape: tuple[int, ...], height: int) -> None:
    if shape != (height,):
        raise ValueError(f"{name} has shape {shape}, but X has {height} rows.")


def is_constant(least: float, greatest: float) -> bool:
    """Whether sample weights with these extremes are all alike. Refuses invalid ones."""
    if not 0 <= least <= greatest < np.inf:
        raise ModelError("Sample weights must be finite and not negative.")
    if greatest == 0:
        raise ModelError("All sample weights are zero, so there is nothing to fit.")
    return least == greatest

"""The factor's first value, and its growth when its rank keeps it from the optimum."""

from collections.abc import Mapping

import numpy as np

from subgrad.arrays import Array
from subgrad.memory import require_memory
from subgrad.methods.conic.factored.form import PencilForm
from subgrad.methods.conic.factored.products import gram_entries
from subgrad.methods.low_rank.lbfgs import MEMORY
from subgrad.model.atoms.base import Atom

# Copies of the factor: the L-BFGS pairs, the work of one step, and the best point.
_COPIES = MEMORY + 15
# Lengths of columns, relative to the longest.
_NEGLIGIBLE, _IN_USE = 1e-4, 1e-2
# The first rank is this multiple of the root of the size, up to the second figure.
_USUAL_RANK, _WIDEST_START = 0.25, 60
# Spare columns: how many for each one in use, and their length beside the new column's.
_SPARE_SHARE, _SPARE_LENGTH = 0.25, 0.1


def first_factor(form: PencilForm, rank: int | None, generator: np.random.Generator) -> Array:
    """A random factor of the size that the costs suggest."""
    # Solutions on random graphs have about the second rank, and columns added late grow slowly.
    usual = min(_USUAL_RANK * np.sqrt(min(form.cost.size, form.pencil.order)), _WIDEST_START)
    rank = rank or int(max(2 * np.log(form.cost.size + 1), usual)) + 1
    rank = min(rank, max(cone.atom.pencil.order for cone in form.cones))
    _require_room(form, rank)
    factor = generator.standard_normal((form.pencil.order, rank))
    wanted = np.linalg.norm(form.cost)
    given = np.linalg.norm(form.pencil.adjoint(gram_entries(form, factor)))
    return factor * np.sqrt(wanted / given) if wanted and given else factor


def warm_factor(form: PencilForm, factors: Mapping[Atom, Array], fallback: Array) -> Array:
    """The earlier factors of the cones' atoms, and `fallback` for the cones that have none."""
    parts = []
    for cone, scale in zip(form.cones, form.scales, strict=True):
        earlier, default = factors.get(cone.atom), fallback[cone.span]
        fits = earlier is not None and earlier.ndim == 2 and len(earlier) == len(default)
        parts.append(
            earlier * np.sqrt(scale) if earlier is not None and fits and earlier.any() else default
        )
    rank = max(part.shape[1] for part in parts)
    _require_room(form, rank)
    return np.vstack([np.pad(part, ((0, 0), (0, rank - part.shape[1]))) for part in parts])


def widened(
    form: PencilForm, factor: Array, column: Array, generator: np.random.Generator, is_near: bool
) -> Array:
    """The factor without its negligible columns, and with `column`.

    If all its columns are in use near a solution, more may well be missing, and a few short random
    ones join too.
    """
    squares, rotation = np.linalg.eigh(factor.T @ factor)
    kept = squares > _NEGLIGIBLE**2 * squares[-1]
    order, rank = factor.shape
    spare = (
        min(int(_SPARE_SHARE * rank), order - rank - 1)
        if is_near and squares[0] > _IN_USE**2 * squares[-1]
        else 0
    )
    _require_room(form, int(kept.sum()) + 1 + spare)
    noise = generator.standard_normal((order, max(spare, 0)))
    noise *= _SPARE_LENGTH * np.linalg.norm(column) / np.sqrt(order)
    return np.column_stack([factor @ rotation[:, kept], column, noise])


def _require_room(form: PencilForm, rank: int) -> None:
    order = form.pencil.order
    require_memory(
        8.0 * _COPIES * order * rank, f"method 'low_rank' on {order:,} rows at rank {rank:,}"
    )

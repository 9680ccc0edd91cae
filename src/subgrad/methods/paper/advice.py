"""Choosing among the paper's methods from the numbers of rows; docs/paper.md has the evidence."""

from subgrad.model.model import Model

_MANY_EQUALITIES = 10


def penalty_power(model: Model) -> float:
    """PDS's default s: 1 where the inequalities outnumber the equalities, else 2."""
    _, inequalities, equalities = model.sizes
    return 1.0 if inequalities > equalities else 2.0


def advised_method(model: Model) -> tuple[str, dict[str, float]]:
    """The method that `subgradient` runs, with its options."""
    _, inequalities, equalities = model.sizes
    if equalities == 0 or equalities < min(inequalities, _MANY_EQUALITIES):
        return "pds", {"s": 1.0}
    return "pds", {"s": 2.0, "delta": 0.99}

"""Choosing among the paper's methods from the numbers of rows."""

from subgrad.model.model import Model

_MANY_ROWS = 100


def penalty_power(model: Model) -> float:
    """PDS's default s: 1 where the inequalities outnumber the equalities, else 2."""
    _, inequalities, equalities = model.sizes
    return 1.0 if inequalities > equalities else 2.0


def advised_method(model: Model) -> tuple[str, dict[str, float]]:
    """The method that `subgradient` runs, with its options."""
    _, inequalities, equalities = model.sizes
    if min(inequalities, equalities) >= _MANY_ROWS:
        return "multi_dsg", {"rho": 0.5}
    return "pds", {}

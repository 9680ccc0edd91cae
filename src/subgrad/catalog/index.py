"""The catalog's names."""

from importlib import import_module
from typing import NamedTuple

import numpy as np

from subgrad.catalog.entry import Entry
from subgrad.errors import unknown_name
from subgrad.model.data import whole_number


class Family(NamedTuple):
    """Problems built by the function named like the family, in `module`."""

    module: str
    description: str
    # The sizes that `names` lists. NAME-SIZE works for any size, and NAME alone gives the first.
    sizes: tuple[int, ...] = ()


FAMILIES = {
    "l1-ball": Family("generated", "linear cost, l1 ball and equalities", (10, 100, 1000)),
    "box-log": Family("generated", "linear cost, box, a log row and equalities", (10, 100, 1000)),
    "mad8": Family("mad8", "minimax of 38 pieces under 10 rows; not convex"),
    "wong2": Family("wong", "minimax of 6 quadratics under 3 rows"),
    "wong3": Family("wong", "minimax of 14 polynomials under 4 rows"),
    "lad": Family("generated", "least absolute deviations, slack form", (10, 100, 1000)),
    "svm": Family("generated", "support vector machine, slack form", (2, 3, 5)),
    "maxquad": Family("classical", "the largest of 5 quadratics"),
    "goffin": Family("classical", "n max(x) - sum(x)", (50,)),
    "mxhilb": Family("classical", "maximum norm of a Hilbert system", (50,)),
    "l1hilb": Family("classical", "l1 norm of a Hilbert system", (50,)),
    "maxq": Family("classical", "the largest square", (20,)),
    "chained-lq": Family("classical", "a chain of linear and quadratic pieces", (100, 1000)),
    "chained-cb3": Family("classical", "a chain of three convex pieces", (100, 1000)),
}


def names() -> list[str]:
    """The catalog's problems, the paper's fifteen first and in its order."""
    return [name for family in FAMILIES for name in members(family)]


def members(family: str) -> list[str]:
    """The listed names of one family."""
    sizes = FAMILIES[family].sizes
    return [f"{family}-{size}" for size in sizes] if len(sizes) > 1 else [family]


def load(name: str, seed: int = 0) -> Entry:
    """Build a problem of the catalog.

    Parameters
    ----------
    name : str
        One of `names()`. Families that have a size take any, as in ``"lad-37"`` or ``"maxq-500"``.
    seed : int
        Chooses the instance of a random problem.

    Returns
    -------
    Entry
        The problem, with its standard start and any published optimum.
    """
    seed = whole_number(seed, "seed", least=0)
    key = str(name).lower()
    stem, _, suffix = key.rpartition("-")
    if key in FAMILIES:
        stem, sizes = key, FAMILIES[key].sizes[:1]
    elif stem in FAMILIES and FAMILIES[stem].sizes and suffix.isdecimal():
        sizes = (whole_number(int(suffix), f"the size of {stem}", least=1),)
    else:
        raise unknown_name("problem", name, names())
    module = FAMILIES[stem].module
    build = getattr(import_module(f"subgrad.catalog.{module}"), stem.replace("-", "_"))
    entry: Entry = (
        build(*sizes, np.random.default_rng(seed)) if module == "generated" else build(*sizes)
    )
    return entry

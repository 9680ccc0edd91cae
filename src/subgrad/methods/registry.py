"""Every method by name. An engine is imported, and so compiled, when it is first needed."""

from importlib import import_module

from subgrad.loading import without_collection
from subgrad.methods.engine import Engine
from subgrad.methods.precompile import compile_on_first_use

ENGINES = {
    "sg": "subgrad.methods.paper.sg:Sg",
    "single_dsg": "subgrad.methods.paper.dsg:SingleDsg",
    "multi_dsg": "subgrad.methods.paper.dsg:MultiDsg",
    "pds": "subgrad.methods.paper.pds:Pds",
    "bundle": "subgrad.methods.bundle.engine:Bundle",
    "branch_and_cut": "subgrad.methods.integer.tree:BranchAndCut",
    "alm": "subgrad.methods.alm.engine:Alm",
    "interior_point": "subgrad.methods.interior_point.engine:InteriorPoint",
    "clarabel": "subgrad.methods.clarabel.engine:Clarabel",
    "highs": "subgrad.methods.highs.engine:Highs",
    "low_rank": "subgrad.methods.low_rank.engine:LowRank",
    "screening": "subgrad.methods.screening.engine:Screening",
    "coordinate_descent": "subgrad.methods.coordinate.engine:CoordinateDescent",
    "benders": "subgrad.decompose.benders:Benders",
}
# Only these take integer variables.
INTEGER_ENGINES = {
    "highs": "subgrad.methods.integer.linear:IntegerHighs",
    "branch_and_cut": ENGINES["branch_and_cut"],
}
INTEGER_ENGINES["benders"] = ENGINES["benders"]
# These work on one lowered form, so each can use what another leaves for a warm start.
CONIC_ENGINES = frozenset({"alm", "interior_point", "clarabel", "highs"})


def engine_class(name: str, for_integers: bool = False) -> type[Engine]:
    """The engine registered under `name`."""
    compile_on_first_use()
    module, _, class_name = (INTEGER_ENGINES if for_integers else ENGINES)[name].partition(":")
    with without_collection():
        return getattr(import_module(module), class_name)

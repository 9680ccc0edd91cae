"""The term by which `alm` takes `lambda_max`: a product of semidefinite cones."""

from subgrad.methods.conic.semidefinite.packing import are_moderate, semidefinite_rows
from subgrad.methods.conic.semidefinite.term import Semidefinite

__all__ = ["Semidefinite", "are_moderate", "semidefinite_rows"]

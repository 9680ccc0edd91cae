"""Nonsmooth convex optimisation with functional constraints.

>>> import subgrad as sg
>>> x = sg.Variable(2)
>>> sg.Problem(sg.norm1(x - [1, 2]), [sg.norm2(x) <= 1]).solve().status
'optimal'

The names below are the public interface. They load on first use, so that the command line
answers `--help` without importing NumPy.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from subgrad.loading import without_collection as _without_collection
from subgrad.version import __version__ as __version__

if _TYPE_CHECKING:
    from subgrad import catalog as catalog
    from subgrad.decompose.recourse import recourse as recourse
    from subgrad.errors import ModelError as ModelError
    from subgrad.errors import OracleError as OracleError
    from subgrad.experiments.compare import compare as compare
    from subgrad.interfaces.scipy import minimize as minimize
    from subgrad.io.mps import read_mps as read_mps
    from subgrad.io.sdpa import read_sdpa as read_sdpa
    from subgrad.io.smps.program import read_smps as read_smps
    from subgrad.io.tables import read_table as read_table
    from subgrad.methods.status import Status as Status
    from subgrad.model.answers import Cut as Cut
    from subgrad.model.answers import Infeasible as Infeasible
    from subgrad.model.atoms.cumulative import cumsum as cumsum
    from subgrad.model.atoms.eigenvalue import lambda_max as lambda_max
    from subgrad.model.atoms.eigenvalue import lambda_min as lambda_min
    from subgrad.model.atoms.largest import log_sum_exp as log_sum_exp
    from subgrad.model.atoms.largest import max as max
    from subgrad.model.atoms.largest import min as min
    from subgrad.model.atoms.largest import sum_largest as sum_largest
    from subgrad.model.atoms.norms import norm as norm
    from subgrad.model.atoms.norms import norm2 as norm2
    from subgrad.model.atoms.norms import norm_inf as norm_inf
    from subgrad.model.atoms.operator import affine as affine
    from subgrad.model.atoms.oracle import oracle as oracle
    from subgrad.model.atoms.piecewise import abs as abs
    from subgrad.model.atoms.piecewise import maximum as maximum
    from subgrad.model.atoms.piecewise import minimum as minimum
    from subgrad.model.atoms.piecewise import neg as neg
    from subgrad.model.atoms.piecewise import pinball as pinball
    from subgrad.model.atoms.piecewise import pos as pos
    from subgrad.model.atoms.quadratic import quad_form as quad_form
    from subgrad.model.atoms.restricted import entr as entr
    from subgrad.model.atoms.restricted import inv_pos as inv_pos
    from subgrad.model.atoms.restricted import quad_over_lin as quad_over_lin
    from subgrad.model.atoms.restricted import sqrt as sqrt
    from subgrad.model.atoms.shapes import diag as diag
    from subgrad.model.atoms.shapes import diff as diff
    from subgrad.model.atoms.shapes import multiply as multiply
    from subgrad.model.atoms.shapes import reshape as reshape
    from subgrad.model.atoms.shapes import trace as trace
    from subgrad.model.atoms.shapes import vec as vec
    from subgrad.model.atoms.singular import sigma_max as sigma_max
    from subgrad.model.atoms.smooth import exp as exp
    from subgrad.model.atoms.smooth import huber as huber
    from subgrad.model.atoms.smooth import log as log
    from subgrad.model.atoms.smooth import logistic as logistic
    from subgrad.model.atoms.smooth import power as power
    from subgrad.model.atoms.smooth import square as square
    from subgrad.model.atoms.stacking import hstack as hstack
    from subgrad.model.atoms.stacking import vstack as vstack
    from subgrad.model.atoms.sums import mean as mean
    from subgrad.model.atoms.sums import norm1 as norm1
    from subgrad.model.atoms.sums import sum as sum
    from subgrad.model.atoms.sums import sum_squares as sum_squares
    from subgrad.model.constraint import Constraint as Constraint
    from subgrad.model.expression import Expression as Expression
    from subgrad.model.objective import Maximize as Maximize
    from subgrad.model.objective import Minimize as Minimize
    from subgrad.model.oracle_check import check_oracle as check_oracle
    from subgrad.model.variable import Variable as Variable
    from subgrad.solve.history import Progress as Progress
    from subgrad.solve.problem import Problem as Problem
    from subgrad.solve.result import Result as Result
    from subgrad.solve.result import load_result as load_result

_NAMES_BY_MODULE = {
    "decompose.recourse": "recourse",
    "errors": "ModelError OracleError",
    "experiments.compare": "compare",
    "interfaces.scipy": "minimize",
    "io.mps": "read_mps",
    "io.sdpa": "read_sdpa",
    "io.smps.program": "read_smps",
    "io.tables": "read_table",
    "methods.status": "Status",
    "model.answers": "Cut Infeasible",
    "model.atoms.cumulative": "cumsum",
    "model.atoms.eigenvalue": "lambda_max lambda_min",
    "model.atoms.largest": "log_sum_exp max min sum_largest",
    "model.atoms.norms": "norm norm2 norm_inf",
    "model.atoms.operator": "affine",
    "model.atoms.oracle": "oracle",
    "model.atoms.piecewise": "abs maximum minimum neg pinball pos",
    "model.atoms.quadratic": "quad_form",
    "model.atoms.restricted": "entr inv_pos quad_over_lin sqrt",
    "model.atoms.shapes": "diag diff multiply reshape trace vec",
    "model.atoms.singular": "sigma_max",
    "model.atoms.smooth": "exp huber log logistic power square",
    "model.atoms.stacking": "hstack vstack",
    "model.atoms.sums": "mean norm1 sum sum_squares",
    "model.constraint": "Constraint",
    "model.expression": "Expression",
    "model.objective": "Maximize Minimize",
    "model.oracle_check": "check_oracle",
    "model.variable": "Variable",
    "solve.history": "Progress",
    "solve.problem": "Problem",
    "solve.result": "Result load_result",
}
_HOMES = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names.split()}
__all__ = sorted([*_HOMES, "catalog"])

if not _TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("catalog", "estimators"):
            return _import_module(f"subgrad.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'subgrad' has no attribute {name!r}")
        with _without_collection():
            globals()[name] = getattr(_import_module(f"subgrad.{_HOMES[name]}"), name)
        return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

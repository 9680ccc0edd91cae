"""A private name that CVXPY drops costs only the feature that needs it."""

import importlib
import re
import sys
import warnings
from functools import partial
from pathlib import Path
from types import ModuleType

import cvxpy as cp
import numpy as np
import pytest

from subgrad.interfaces.cvxpy import atoms, internals, linear, solve

PLACES = re.findall(r'_private\("(.*):(.*)"\)', Path(internals.__file__).read_text())
EVERYTHING = {"plain", "oracle", "rewritten", "kron", "complex", "gp", "cones", "psd", "target"}
CONES = {"cones", "psd", "target"}
LOST = {
    "Atom": {"oracle"},
    "AffAtom": {"kron"},
    "Chain": {"complex", "gp", "target"},
    "Complex2Real": {"complex"},
    "Dgp2Dcp": {"gp", "target"},
    "EvalParams": {"complex", "gp"},
    "FlipObjective": {"target"},
    "Solution": EVERYTHING,
    "ConicSolver": CONES,
    "extract_dual_value": CONES,
    "get_dual_values": CONES,
    "SvecPSD": {"psd"},
    "TriangleKind.UPPER": {"psd"},
    "CANON_METHODS": {"rewritten"},
    "SolverInfo": {"rewritten"},
}


def imported_without(monkeypatch, module, name):
    """The interface, imported afresh while CVXPY lacks the name. CVXPY's own modules keep it."""
    package = internals.__package__
    monkeypatch.setitem(cp.Problem.REGISTERED_SOLVE_METHODS, "subgrad", solve)
    with monkeypatch.context() as patch:
        lacking = ModuleType(path := f"cvxpy.{module}")
        vars(lacking).update(vars(importlib.import_module(path)))
        delattr(lacking, name.split(".")[0])
        patch.setitem(sys.modules, path, lacking)
        patch.setattr(cp, "atoms", sys.modules["cvxpy.atoms"])
        patch.delattr(package)
        for each in [each for each in sys.modules if each.startswith(package)]:
            patch.delitem(sys.modules, each)
        return importlib.import_module(package)


def features(ours):
    """Problems whose optimum is 1."""
    x, z, w = cp.Variable(2), cp.Variable(complex=True), cp.Variable(pos=True)
    X = cp.Variable((2, 2), PSD=True)

    def least(objective, *rows):
        return cp.Problem(cp.Minimize(objective), rows)

    def cones(problem, **options):
        return problem.solve(solver=ours.SubgradSolver(), **options)

    return {
        "plain": lambda: ours.solve(least(cp.sum(cp.huber(x)), x[0] >= 1, x[1] == 0)),
        "oracle": lambda: ours.solve(least(ours.oracle(lambda v: (v @ v + 1, 2 * v), x))),
        "rewritten": lambda: ours.solve(least(cp.sum(cp.kl_div(x, 1)) + 1)),
        "kron": lambda: ours.solve(least(cp.sum(cp.kron(np.eye(1), X)), X >= 0.25)),
        "complex": lambda: ours.solve(least(cp.abs(z - 1j), cp.imag(z) == 0)),
        "gp": lambda: ours.solve(least(w, w >= 1), gp=True),
        "cones": lambda: cones(least(cp.norm1(x), x[0] >= 1)),
        "psd": lambda: cones(least(cp.trace(X), X[0, 1] == 0.5)),
        "target": lambda: cones(cp.Problem(cp.Maximize(1 - cp.norm1(x))), target=2),
    }


@pytest.mark.parametrize(("module", "name"), [*PLACES, ("atoms", "NONPOS_ATOMS")])
def test_only_the_features_that_need_a_missing_name_fail(module, name, monkeypatch):
    lost = set()
    for feature, run in features(imported_without(monkeypatch, module, name)).items():
        try:
            with warnings.catch_warnings(action="ignore"):
                assert run() == pytest.approx(1, abs=1e-4)
        except cp.SolverError as error:
            lost.add(feature)
            assert name in str(error) or (feature == "psd" and "cannot solve" in str(error))
    assert lost == LOST.get(name, set())


def test_every_rule_names_a_class_of_this_cvxpy():
    known, waiting = set(), [cp.Expression]
    while waiting:
        known.add(waiting[-1].__name__)
        waiting += waiting.pop().__subclasses__()
    assert len((atoms.RULES | linear.RULES).keys() - known) == 1  # huber has had two names


@pytest.mark.parametrize(("name", "is_rewritten"), [("HuberAtom", False), ("SomethingNew", True)])
def test_a_renamed_atom_is_still_solved(name, is_rewritten, request):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(x - 3))), [x <= 1])
    huber = type(cp.huber(x))
    request.addfinalizer(partial(setattr, huber, "__name__", huber.__name__))
    huber.__name__ = name
    assert solve(problem) == pytest.approx(6, abs=1e-5)
    assert (len(problem.solver_stats.extra_stats.x) > 2) == is_rewritten


def test_a_problem_without_its_private_fields_is_filled_in_the_public_way():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.abs(x) + 1))
    del problem._solver_cache, problem._solver_stats, problem._solution
    with pytest.warns(UserWarning, match="cannot set solver_stats"):
        assert solve(problem) == pytest.approx(1, abs=1e-6)
    assert problem.status == "optimal"

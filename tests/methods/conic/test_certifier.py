"""The certifier is fed right answers, and wrong ones that differ from them in one respect."""

import numpy as np
import pytest
from scipy.optimize import linprog

import subgrad as sg
from subgrad.methods.conic.certifier.certifier import Certifier
from subgrad.methods.conic.certifier.factored import FactoredCertifier
from subgrad.methods.conic.factored.dual import DualBounds
from subgrad.methods.conic.factored.form import PencilForm
from subgrad.methods.engine import Start
from subgrad.model.model import Model
from tests.semidefinite import diagonal_units

seeds = pytest.mark.parametrize("seed", range(8))


def certifier_of(objective, constraints=(), start=0.0):
    model = Model(objective, constraints)
    return Certifier(model, Start(np.full(model.variable.size, start)), 1e-6)


def status_after(certifier, x, y):
    """Propose an optimum, with every repair that an engine may ask for."""
    with np.errstate(all="ignore"):
        point = certifier.visit(np.array(x, float), np.array(y, float))
        certifier.check_optimum(point, certifier.repairs(point))
    return certifier.status


def is_farkas_proof(certifier, y):
    return certifier.check_infeasible(certifier.first, np.array(y, float), may_factorise=True)


def is_ray(certifier, dx):
    return certifier.check_ray(np.array(dx, float), certifier.units.y, may_factorise=True)


class LinearProgram:
    """Minimise c'x with A x <= b, and HiGHS's solution. The form's rows are these rows."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.A, self.b = rng.normal(size=(30, 6)), rng.uniform(1, 2, 30)
        self.c = -rng.random(30) @ self.A
        self.x, self.y = self.solution(self.c, self.b)

    def solution(self, c, b):
        found = linprog(c, self.A, b, bounds=(None, None))
        return found.x, -found.ineqlin.marginals

    def certifier(self):
        x = sg.Variable(6)
        return certifier_of(self.c @ x, [self.A @ x <= self.b])


@seeds
def test_a_right_answer_passes_even_with_noisy_multipliers(seed):
    lp = LinearProgram(seed)
    for y in (lp.y, lp.y * (1 + 1e-8 * lp.rng.normal(size=30)) + 1e-10):
        certifier = lp.certifier()
        assert status_after(certifier, lp.x, y) == "optimal"
        assert certifier.answer.lower_bound == pytest.approx(lp.c @ lp.x, rel=1e-7)


@seeds
def test_wrong_points_and_multipliers_are_refused(seed):
    lp = LinearProgram(seed)
    other_x, other_y = lp.solution(-lp.c, lp.b)
    tight = other_y > 0
    balancing = np.zeros(30)
    balancing[tight] = np.linalg.solve(lp.A[tight].T, -lp.c)
    proposals = {
        "a little too high": (0.9999 * lp.x, lp.y),
        "a little infeasible": (1.0001 * lp.x, lp.y),
        "the solution of a tighter program": lp.solution(lp.c, 0.999 * lp.b),
        "another vertex, with its own multipliers": (other_x, other_y),
        "another vertex, with negative multipliers that balance": (other_x, balancing),
        "no multipliers": (0 * lp.x, 0 * lp.y),
        "multipliers that are not numbers": (lp.x, np.nan * lp.y),
        "a point that is not a number": (np.nan * lp.x, lp.y),
    }
    for name, (x, y) in proposals.items():
        certifier = lp.certifier()
        assert status_after(certifier, x, y) is None, name
        assert certifier.answer.lower_bound <= lp.c @ lp.x + 1e-9, name


@seeds
def test_a_bounded_feasible_program_has_no_ray_of_either_kind(seed):
    lp = LinearProgram(seed)
    x = sg.Variable(6)
    # The start is outside, so that no feasible point is known.
    certifier = certifier_of(lp.c @ x, [lp.A @ x <= lp.b], start=50.0)
    for y in (lp.y, lp.rng.random(30), 1e12 * lp.y, -lp.y):
        assert not is_farkas_proof(certifier, y)
    for dx in (-lp.c, lp.x, 1e12 * lp.x, 0 * lp.x):
        assert not is_ray(certifier, dx)


def test_a_faint_cost_is_not_lost_beside_large_ones():
    x = sg.Variable(2)
    certifier = certifier_of(1e6 * x[0] - 1e-9 * x[1], [x[0] >= 0, x[1] <= 1e12])
    assert status_after(certifier, [0, 0], [1e6, 0]) is None
    assert status_after(certifier, [0, 1e12], [1e6, 1e-9]) == "optimal"


def test_a_lower_value_withdraws_a_proof_that_was_inexact():
    x = sg.Variable(2)
    rows = [x[0] - x[1] <= 0, x[0] + x[1] <= 2e12]
    certifier = certifier_of(x[1] - (1 + 1e-10) * x[0], rows)
    assert status_after(certifier, [0, 0], [1, 0]) == "optimal"
    assert certifier.answer.lower_bound == -np.inf
    certifier.visit(np.full(2, 1e12), np.array([1.0, 0.0]))
    assert certifier.status is None


def test_a_dual_matrix_must_be_semidefinite():
    x = sg.Variable(2)
    block = sg.lambda_max([[0, -1], [-1, 0]], -diagonal_units(2), x) <= 0
    root = np.sqrt(2)  # the optimum is 2, and each Y has the diagonal that the costs ask for
    assert status_after(certifier_of(sg.sum(x), [block]), [1, 1], [1, -root, 1]) == "optimal"
    assert status_after(certifier_of(sg.sum(x), [block]), [2, 2], [1, -2 * root, 1]) is None


@pytest.mark.parametrize(("slope", "is_infeasible"), [(0, True), (1e-9, False)])
def test_rows_that_meet_far_away_are_not_in_conflict(slope, is_infeasible):
    x = sg.Variable(2)
    difference = x[0] - x[1]
    certifier = certifier_of(x[0], [difference >= 1, difference <= slope * x[0]])
    assert is_farkas_proof(certifier, [1, 1]) == is_infeasible


def test_a_row_of_rounding_noise_proves_no_conflict():
    x = sg.Variable(1)
    assert is_farkas_proof(certifier_of(x[0], [x >= 1, 1e-6 * x <= 0]), [1, 1e6])
    assert not is_farkas_proof(certifier_of(x[0], [x >= 1, 1e-16 * x <= 0]), [1, 1e16])


@pytest.mark.parametrize("method", ["clarabel", "interior_point"])
@pytest.mark.parametrize("size", [1e7, 1e9, 1e11])
def test_a_ray_that_grazes_a_cone_proves_nothing(method, size):
    z = sg.Variable(2)
    parabola = sg.norm2(sg.hstack([z[0] - 1, 2 * z[1]])) <= z[0] + 1
    assert sg.Problem(z[0], [parabola, z[1] == size]).solve(method).status != "infeasible"
    assert sg.Problem(z[0] / size - z[1], [parabola]).solve(method).status != "unbounded"


def test_a_ray_needs_a_feasible_point_to_start_from():
    x = sg.Variable(2)
    certifier = certifier_of(-x[0], [x[1] >= 1])
    assert is_ray(certifier, [1, 0])
    assert not certifier.check_feasible(certifier.visit(np.array([0, 0.999]), np.zeros(1)))
    assert certifier.status is None
    assert certifier.check_feasible(certifier.visit(np.array([0, 1.0]), np.zeros(1)))
    assert certifier.status == "unbounded"


def finished(work):
    while True:
        try:
            next(work)
        except StopIteration as end:
            return end.value


@pytest.mark.parametrize(
    ("x", "factor", "status"),
    [
        ([1, 1], [1, -1], "optimal"),
        ([1.001, 1.001], [1, -1], None),
        ([1, 1], [1, 1], None),
        ([2, 2], [2**0.5, -(2**0.5)], None),  # the values agree, but the diagonal is wrong
    ],
)
def test_a_factor_of_the_dual_matrix_is_judged_likewise(x, factor, status):
    z, x = sg.Variable(2), np.array(x, float)
    block = sg.lambda_max([[0, -1], [-1, 0]], -diagonal_units(2), z) <= 0
    form = PencilForm(Model(sg.sum(z), [block]))
    dual = DualBounds(form).evaluate(np.array(factor, float)[:, None], np.zeros(0))
    certifier = FactoredCertifier(form, np.zeros(2), 1.0, dual, 1e-6)
    dual = finished(certifier.check_bound(dual, 10))
    top = np.linalg.eigvalsh(-np.array([[x[0], 1], [1, x[1]]]))[-1]
    certifier.record(certifier.assess(x, top, dual, np.ones(2)))
    assert not finished(certifier.check_infeasible(dual))
    assert not certifier.check_ray(-x)
    assert certifier.status == status
    assert certifier.lower_bound <= 2 + 1e-12

"""Each of these messages names the remedy."""

import cvxpy as cp
import pytest

import subgrad as sg


def cost(z, sign=-1):
    return sg.Infeasible(1e3 - z.sum(), [sign, sign]) if z.sum() < 1e3 else (z @ [2, 3], [2, 3])


@pytest.mark.parametrize(
    ("mistake", "error", "remedy"),
    [
        (lambda: sg.oracle(cost, cp.Variable(2)), sg.ModelError, "subgrad.interfaces.cvxpy"),
        (lambda: sg.Maximize(sg.oracle(cost, sg.Variable(2))), sg.ModelError, "concave=True"),
        (lambda: sg.Variable(2).value, AttributeError, r"result\.value"),
        (lambda: sg.check_oracle(cost, [0, 0]), sg.OracleError, "x0 well inside its domain"),
    ],
)
def test_an_error_says_what_to_do(mistake, error, remedy):
    with pytest.raises(error, match=remedy):
        mistake()


@pytest.mark.parametrize("exact_atoms", [False, True])
def test_feasibility_cuts_that_leave_no_point_are_named(exact_atoms):
    wrong = sg.oracle(lambda z: cost(z, sign=1), sg.Variable(2, lower=0))
    result = sg.Problem(wrong).solve(exact_atoms=exact_atoms)
    assert result.status == "infeasible"
    assert "sign of the slopes in Infeasible" in result.message


def test_cuts_of_an_oracle_that_has_changed_are_suspected():
    shift = [10.0]
    f = sg.oracle(lambda z: (z @ z + shift[0], 2 * z), sg.Variable(2) - 1)
    earlier, shift[0] = sg.Problem(f).solve(), 0.0
    result = sg.Problem(f).solve(warm_start=earlier, keep_cuts=True)
    assert (result.success, "kept cuts" in result.message) == (False, True)

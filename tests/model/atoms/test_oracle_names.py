"""Messages say which of many oracles is at fault."""

import numpy as np
import pytest

import subgrad as sg
from subgrad.model.fingerprint import fingerprint


def scenario(k, fault):
    def cost(z):
        if k == 37 and fault == "raises":
            raise RuntimeError("no solution")
        sign = -1 if k == 37 and fault == "sign" else 1
        return np.abs(z - k / 10).sum(), sign * np.sign(z - k / 10)

    return cost


def scenarios(fault, name=lambda k: None):
    x = sg.Variable(2, lower=0, upper=5)
    return [sg.oracle(scenario(k, fault), x, name=name(k)) for k in range(50)]


def test_a_named_oracle_is_called_by_its_name():
    with pytest.raises(sg.OracleError, match="oracle 's37' raised"):
        sg.Problem(sum(scenarios("raises", "s{}".format))).solve()
    assert (
        "oracle 's37' predicts" in sg.Problem(sum(scenarios("sign", "s{}".format))).solve().message
    )


@pytest.mark.parametrize("name", ["", 37])
def test_a_name_is_text(name):
    with pytest.raises(sg.ModelError, match="name must be a string"):
        scenarios(None, lambda k: name)


def test_solving_leaves_an_oracles_fingerprint_alone():
    terms = scenarios(None)
    atom = terms[3].blocks[0].source
    before = fingerprint(atom)
    sg.Problem(sum(terms)).solve(max_iter=1)
    assert fingerprint(atom) == before


def test_an_unnamed_oracle_is_called_by_its_position():
    with pytest.raises(sg.OracleError, match=r"oracle 'cost' \(number 37\) raised"):
        sg.Problem(sum(scenarios("raises"))).solve()
    assert "'cost' (number 37) predicts" in sg.Problem(sum(scenarios("sign"))).solve().message


@pytest.mark.parametrize("name", [None, "max"])
def test_a_name_does_not_change_what_an_oracle_is(name):
    cost = sg.oracle(lambda z: (z @ z + 1, 2 * z, z), sg.Variable(2, lower=1), name=name)
    result = sg.Problem(cost).solve()
    assert cost.blocks[0].source.given_name == name
    assert result.fun == pytest.approx(3)
    assert result.recovered(cost) == pytest.approx(1)


def test_the_oracle_whose_feasibility_cuts_leave_no_point_is_named():
    def cost(k):
        return lambda z: sg.Infeasible(20 - z.sum(), [-1, -1]) if k == 37 else (z.sum(), [1, 1])

    x = sg.Variable(2, 0, 5)
    result = sg.Problem(sum(sg.oracle(cost(k), x) for k in range(50))).solve()
    assert result.status == "infeasible"
    assert "cuts of oracle '<lambda>' (number 37), with" in result.message

"""What expressions, problems and refusals print."""

import re

import numpy as np
import pytest

import subgrad as sg

NAMES = {
    "x": sg.Variable(3, name="x"),
    "p": sg.Variable(3, lower=0, name="p"),
    "t": sg.Variable(name="t"),
    "X": sg.Variable((2, 3), name="X"),
    "S": sg.Variable((3, 3), symmetric=True, name="S"),
    **{name: getattr(sg, name) for name in sg.__all__},
}


@pytest.mark.parametrize(
    "source",
    [
        "x - (p + 1)", "-(x + p) * 2", "(x + 1) ** 2", "x[1:] / 2", "abs(X).T[0, ::-1]", "p ** 0.5",
        "[1, 2] @ (X - 1)", "sum(X, axis=1) <= 1 + t", "norm(X, 'nuc')", "S >> 0", "x >= 0",
        "hstack([x, t])", "minimum(log(p), 2)", "square(pos(x - t))", "t == 1",
    ],
)  # fmt: skip
def test_an_expression_prints_as_it_was_written(source):
    assert str(eval(source, NAMES)) == source


REFUSALS = {
    "t + square(norm(x) - 1)": ["square(norm(x) - 1) is not convex", "of unknown sign"],
    "sqrt(sum_squares(x))": ["sum_squares(x) is a convex argument", "increasing"],
    "inv_pos(abs(t))": ["abs(t) is a convex argument", "decreasing"],
    "entr(sqrt(p))": ["sqrt(p) is a concave", "not monotone"],
    "norm(x) - norm(X, 'fro')": ["norm(x) is convex and -norm(X, 'fro') is concave"],
    "hstack([abs(x), log(p)])": ["abs(x) is convex and log(p) is concave"],
    "[1, -1, 1] @ exp(x)": ["exp(x) is convex", "both signs"],
    "x * p": ["x * p is a product"],
    "x ** 3": ["x ** 3 is not convex on the whole line"],
    "log(p) <= 1": ["log(p) is concave", "smaller side"],
    "abs(S) >> 0": ["abs(S) is convex", "must be affine"],
    "X >> 0": ["square matrices", "(2, 3)"],
    "X + x[:2]": ["(2, 3) and (2,)", "x[:2]"],
    "Maximize(norm(x))": ["norm(x) is convex", "Minimize"],
    "Minimize(X)": ["X has shape (2, 3)"],
    "max(x, p)": ["maximum compares"],
    "sum(X, axis=2)": ["no axis 2"],
    "huber(x, t)": ["not the expression t"],
    "lambda_max(S + [[0, 1, 0]])": ["not symmetric", "[0, 1] and [1, 0]"],
    "Problem([t >= 0])": ["objective comes first"],
}


@pytest.mark.parametrize("source", REFUSALS)
def test_a_refusal_names_the_part_and_the_reason(source):
    with pytest.raises(sg.ModelError) as refusal:
        eval(source, NAMES)
    assert [part for part in REFUSALS[source] if part not in str(refusal.value)] == []


def test_a_problem_prints_its_parts():
    problem = eval("Problem(Maximize(min(p) - t), [S >> 0, p <= t])", NAMES)
    assert str(problem).splitlines() == [
        "maximize    min(p) - t",
        "subject to  S >> 0",
        "            p <= t",
        "over        p: shape (3,), >= 0",
        "            t: scalar",
        "            S: symmetric (3, 3)",
    ]


def test_a_large_model_prints_briefly():
    x = sg.Variable(500, name="x")
    cost = sum(abs(x[i]) for i in range(500)) + np.ones(500) @ x
    printed = str(sg.Problem(cost, [x[i] <= 1 for i in range(500)]))
    assert re.search(r"abs\(x\[0\]\) \+ .* \.\.\. .*<vector of 500> @ x\n", printed)
    assert "and 480 more" in printed and len(printed) < 1000

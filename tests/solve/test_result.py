import json
import os
import pickle
from pathlib import Path

import numpy as np
import pytest

import subgrad as sg

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "result-format-1.json"


def dual_function(u):
    chosen = float(u[0] > 0.5)
    return -(chosen + u[0] * (1 - 2 * chosen)), [2 * chosen - 1], [chosen, 1 - chosen]


def build():
    """The problem of the format 1 fixture."""
    x = sg.Variable(3, lower=0)
    bound = sg.oracle(dual_function, x[:1])
    rows = [x[1:] >= [1, 2], np.array([0.0, 1, -1]) @ x == 0, sg.norm2(x) <= 9]
    return sg.Problem(bound + sg.norm1(x[1:]), rows), bound


def refuse(constant):
    raise AssertionError(f"{constant} is not strict JSON")


@pytest.fixture
def result():
    return build()[0].solve("pds", max_iter=300)


@pytest.mark.parametrize("route", ["file", "pickle"])
def test_a_result_comes_back_whole_for_a_model_built_again(tmp_path, route):
    problem, bound = build()
    result = problem.solve("pds", max_iter=300)
    result.save(tmp_path / "r.json")
    record = json.loads((tmp_path / "r.json").read_text(), parse_constant=refuse)
    assert (record["format"], record["gap"]) == (1, "inf")
    copy = (
        sg.load_result(tmp_path / "r.json")
        if route == "file"
        else pickle.loads(pickle.dumps(result))
    )
    for name in ("x", "last", "fun", "infeasibility", "status", "message", "lower_bound", "gap",
                 "method", "nit", "nfev", "time", "success"):  # fmt: skip
        assert np.array_equal(getattr(copy, name), getattr(result, name))
    for name, array in dict(result.history).items():
        np.testing.assert_array_equal(copy.history[name], array, strict=True)
    again, bound_again = build()
    for old, new in zip(problem.constraints, again.constraints, strict=True):
        assert np.array_equal(copy.dual(new), result.dual(old))
    assert np.array_equal(copy.recovered(bound_again), result.recovered(bound))
    runs = [p.solve("pds", warm_start=r, max_iter=9) for p, r in [(problem, result), (again, copy)]]
    assert np.array_equal(runs[0].last, runs[1].last)


def test_a_file_of_format_1_opens():
    result = sg.load_result(FORMAT_1)
    problem, bound = build()
    assert (result.status, result.method) == ("optimal", "bundle")
    assert result.x == pytest.approx([0.5, 2, 2], abs=1e-5)
    assert result.dual(problem.constraints[0]) == pytest.approx([0, 2], abs=1e-4)
    assert result.dual(problem.constraints[1]) == pytest.approx(-1, abs=1e-4)
    assert result.dual(problem.constraints[2]) == pytest.approx(0, abs=1e-4)
    assert result.recovered(bound) == pytest.approx([0.5, 0.5], abs=1e-4)
    assert result.history.iteration[-1] == result.nit
    assert problem.solve(warm_start=result).fun == pytest.approx(3.5, abs=1e-5)


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file_whole(result, tmp_path, monkeypatch, failure):
    def fail(descriptor):
        raise failure

    path = tmp_path / "r.json"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        result.save(path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:200], "not valid JSON"),
        (lambda text: "[1]", "not a result"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "format 2.*upgrade"),
        (lambda text: text.replace('"last"', '"lost"'), "lacks 'last'"),
        (lambda text: text.replace('"x": [', '"x": [null, '), "damaged"),
    ],
)
def test_a_damaged_file_is_named(result, tmp_path, damage, cause):
    path = tmp_path / "r.json"
    result.save(path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(sg.ModelError, match=cause):
        sg.load_result(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_by_an_editor_opens(result, tmp_path, encoding):
    path = tmp_path / "r.json"
    result.save(path)
    path.write_text(json.dumps(json.loads(path.read_text()), indent=2), encoding, newline="\r\n")
    assert sg.load_result(path).fun == result.fun


def test_asking_for_what_the_problem_lacks_is_an_error(result):
    x = sg.Variable(3)
    with pytest.raises(sg.ModelError, match="not in the problem"):
        result.dual(x[1:] >= [1, 3])
    with pytest.raises(sg.ModelError, match="4 variables"):
        result.value(sg.Variable(4))
    with pytest.raises(sg.ModelError, match="exactly one oracle"):
        result.recovered(x)

"""Both bounds while a run goes on, and the log."""

import io
import pickle
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import subgrad as sg
from subgrad.solve import display


def bounded(sense, has_oracle):
    """Its start is far better than the optimum, and infeasible."""
    rng, x = np.random.default_rng(0), sg.Variable(6, -3, 3)
    G, h = rng.normal(size=(40, 6)), rng.normal(size=40)
    f = sg.oracle(lambda z: ((G @ z + h).max(), G[(G @ z + h).argmax()]), x)
    f = f if has_oracle else sg.max(G @ x + h)
    return sg.Problem(sg.Minimize(f) if sense > 0 else sg.Maximize(-f), [sg.sum(x) >= 9])


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("method", ["bundle", "pds", "multi_dsg", "alm", "clarabel"])
def test_the_optimum_lies_between_the_bounds_at_every_step(method, sense):
    problem, seen = bounded(sense, method == "bundle"), []
    optimum = bounded(sense, False).solve(tol=1e-9).fun
    result = problem.solve(method, callback=seen.append, max_iter=3000)
    unwatched = problem.solve(method, max_iter=3000).history
    live = np.array([(each.lower_bound, each.upper_bound) for each in seen]).T
    for lower, upper in (
        live,
        *((h.lower_bound, h.upper_bound) for h in (result.history, unwatched)),
    ):
        assert lower.max() - 1e-5 <= optimum <= upper.min() + 1e-5
        assert (lower <= upper).all()
    assert np.isfinite(live[int(sense < 0), -1]) or method == "clarabel"
    proven = "lower_bound" if sense > 0 else "upper_bound"
    assert result.history[proven][-1] == getattr(result, proven)
    assert result.history["upper_bound" if sense > 0 else "lower_bound"][0] == sense * np.inf


def test_a_run_that_is_disproved_takes_its_bounds_back():
    def concave(z):
        return -(z @ z) + 3 * abs(z[0]), -2 * z + 3 * np.sign(z[0]) * np.eye(2)[0]

    result = sg.Problem(sg.oracle(concave, sg.Variable(2, -9, 9))).solve(x0=[1, 0.1])
    assert result.status == "not_convex"
    assert (result.history.lower_bound == -np.inf).all()


def test_histories_from_before_there_were_bounds_have_none(tmp_path):
    old = sg.load_result(Path(__file__).parents[1] / "fixtures" / "result-format-1.json")
    assert old.nodes == 0
    for name in ("lower_bound", "upper_bound"):
        del vars(old.history)[name]
    del vars(old)["nodes"]
    pickle.loads(pickle.dumps(old)).save(tmp_path / "again.json", cuts=True)
    history = sg.load_result(tmp_path / "again.json").history
    assert history.upper_bound.tolist() == [np.inf] * len(history.fun)


@pytest.mark.parametrize("sense", [1, -1])
def test_a_log_has_whole_lines_with_a_true_gap(sense, capsys, monkeypatch):
    for name in ("_LEAST_SECONDS", "_SPACING"):
        monkeypatch.setattr(display, name, 0.0)
    result = bounded(sense, True).solve(verbose=True)
    log = capsys.readouterr().err
    lines = log.splitlines()
    assert "\r" not in log
    assert result.nit <= len(lines) <= result.nit + 2
    assert re.search(r"oracles \d+%: optimal\n$", log)
    for line in lines:
        lower, upper = map(float, re.search(r"bounds \[(\S+), (\S+)\]", line).groups())
        assert lower - 1e-5 <= result.fun <= upper + 1e-5
        gaps = [float(each) for each in re.findall(r"gap ([^,]+)", line)]
        true = (upper - lower) / max(1, abs(upper if sense > 0 else lower))
        assert gaps == ([pytest.approx(true, rel=0.06, abs=1e-7)] if np.isfinite(true) else [])


def test_a_log_of_a_day_of_quick_steps_stays_short(capsys):
    shown, latest = display.Display("bundle", None, 1), sg.Progress(0, 0, 0, np.zeros(1), 0, 0, 0)
    for step, seconds in enumerate(np.geomspace(1e-3, 86400, 30_000)):
        shown.show("bundle", step, seconds, 0.0, latest)
    assert 1000 < capsys.readouterr().err.count("\n") < 9000


def test_a_terminal_gets_one_line_that_is_redrawn(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    bounded(1, True).solve(verbose=True)
    assert sys.stderr.getvalue().count("\n") == 1
    assert "bounds [" in sys.stderr.getvalue().rpartition("\r")[2]

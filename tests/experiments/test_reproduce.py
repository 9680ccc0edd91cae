import csv
import dataclasses
import os
import re
import subprocess
import sys

import pytest

import subgrad as sg
from subgrad.experiments.report import write_report
from subgrad.experiments.reproduce import reproduce
from subgrad.experiments.semidefinite import lovasz_theta, max_cut
from tests.cli.command import run


def quickly(folder, ids, jobs=1):
    return reproduce(folder, ids, quick=True, jobs=jobs, seed=0, verbose=False)


def values(findings):
    return [[result.last.tolist() for result in each.results.values()] for each in findings]


def read_csv(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_the_command_writes_tables_figures_and_one_self_contained_report(tmp_path):
    assert run("reproduce", "--ids", 1, 8, "--out", tmp_path).exit_code == 0
    rows = {row["method"]: row for row in read_csv(tmp_path / "tables" / "minimax.csv")}
    for method in ("SG", "MultiDSG", "PDS s=1"):
        assert float(rows[method]["value"]) == pytest.approx(
            float(rows[method]["paper value"]), 3e-3
        )
    assert float(rows["auto"]["value"]) == pytest.approx(24.3062091, rel=1e-6)
    assert float(rows["MultiDSG"]["gap"]) == pytest.approx((24.3062 - 23.964) / 25.3062, rel=0.01)
    assert float(rows["PDS restarted (ours)"]["gap"]) < 1e-4
    assert not rows["PDS restarted (ours)"]["paper value"]
    assert sorted(path.name for path in (tmp_path / "figures").iterdir()) == [
        "id01.png",
        "id08.png",
    ]
    assert "| wong2 |" in (tmp_path / "tables" / "tables.md").read_text()
    sources = re.findall(r'(?:src|href)="(.{5})', (tmp_path / "report.html").read_text())
    assert sources == ["data:", "data:"]


def test_an_interrupted_run_resumes_with_the_same_values(tmp_path, monkeypatch):
    solve, solved = sg.Problem.solve, []

    def interrupts_the_fifth(problem, **arguments):
        solved.append(arguments)
        if len(solved) == 5:
            raise KeyboardInterrupt
        return solve(problem, **arguments)

    whole = quickly(tmp_path / "whole", [4, 10], jobs=2)
    monkeypatch.setattr(sg.Problem, "solve", interrupts_the_fifth)
    with pytest.raises(KeyboardInterrupt):
        quickly(tmp_path, [4, 10])
    saved = sorted((tmp_path / "runs").iterdir())
    assert 4 <= len(saved) < 20
    saved[0].write_text(saved[0].read_text()[:100])
    before = len(solved)
    assert values(quickly(tmp_path, [4, 10])) == values(whole)
    assert len(solved) - before == 20 - len(saved) + 1


def test_the_semidefinite_section_is_marked_as_ours(tmp_path):
    assert run("reproduce", "--ids", "sdp", "--quick", "--out", tmp_path).exit_code == 0
    rows = read_csv(tmp_path / "tables" / "sdp.csv")
    assert {row["problem"] for row in rows} == {"max-cut-100", "theta-50"}
    assert [row["status"] for row in rows if row["method"] == "auto"] == ["optimal", "optimal"]
    assert sum("(ours)" in row["method"] for row in rows) == 4
    assert "These experiments are ours" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "figures" / "theta-50.png").exists()


def test_the_learning_section_runs_on_batches(tmp_path):
    assert run("reproduce", "--ids", "learning", "--quick", "--out", tmp_path).exit_code == 0
    rows = read_csv(tmp_path / "tables" / "learning.csv")
    assert [row["status"] for row in rows] == ["iteration_limit", "iteration_limit", "optimal"] * 2
    assert all(row["method"] == "auto" or "on batches (ours)" in row["method"] for row in rows)
    assert max(float(row["gap"]) for row in rows) < 0.05
    assert "Constrained learning" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_semidefinite_programs_have_the_known_values_on_complete_graphs():
    assert max_cut(0, nodes=6, edges=15).problem.solve().fun == pytest.approx(9, rel=1e-5)
    assert lovasz_theta(0, nodes=6, edges=15).problem.solve().fun == pytest.approx(1, abs=1e-5)
    assert lovasz_theta(0, nodes=6, edges=1).problem.solve().fun == pytest.approx(5, rel=1e-5)


def test_published_leaves_out_our_runs_and_keeps_the_names_of_saved_ones(tmp_path):
    assert run("reproduce", "--ids", 8, "--quick", "--published", "--out", tmp_path).exit_code == 0
    names = {path.stem.split("_")[2] for path in (tmp_path / "runs").iterdir()}
    assert names == {"sg", "singledsg", "multidsg", "pds-s1", "pds-s1.5", "pds-s2", "auto"}


WATCH_THREADS = """
import pathlib, sys, threadpoolctl
from subgrad.experiments import reproduce as module

def run_one(*arguments, original=module._run_one):
    original(*arguments)
    print(*(library["num_threads"] for library in threadpoolctl.threadpool_info()))

module._run_one = run_one
folder = pathlib.Path(sys.argv[1])
module.reproduce(folder, [1], quick=True, jobs=1, seed=0, verbose=False, published=True)
"""


def test_every_blas_has_one_thread_in_the_workers_of_a_new_process(tmp_path):
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    command = [sys.executable, "-c", WATCH_THREADS, tmp_path]
    printed = subprocess.run(command, env=environment, check=True, capture_output=True, text=True)
    assert set(printed.stdout.split()) <= {"1"}
    assert len(printed.stdout.splitlines()) == 7


def test_quick_runs_are_not_taken_for_full_ones(tmp_path):
    quickly(tmp_path, [1])
    (full,) = reproduce(tmp_path, [1], quick=False, jobs=1, seed=0, verbose=False)
    assert full.results["SG"].nit == 10**4


def test_a_problems_name_stays_text_in_the_report(tmp_path):
    (finding,) = quickly(tmp_path, [1])
    experiment = finding.experiment._replace(problem='="<script>alert(1)</script>')
    page = write_report([dataclasses.replace(finding, experiment=experiment)], tmp_path).read_text()
    assert "<script>" not in page + (tmp_path / "tables" / "tables.md").read_text()
    assert "&quot;&lt;script&gt;" in page
    for name in ("problems", "random"):
        assert read_csv(tmp_path / "tables" / f"{name}.csv")[0]["problem"].startswith("'=")


@pytest.mark.parametrize(("ids", "cause"), [("16", "Ids are 1 to 15"), ("9-7", "ranges such as")])
def test_bad_ids_are_named(tmp_path, ids, cause):
    done = run("reproduce", "--ids", ids, "--out", tmp_path)
    assert done.exit_code == 2
    assert cause in done.stderr

"""The time that `subgrad reproduce` takes, and what restarts gain in its runs."""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import Report, Table, timed
from benchmarks.restarts import gain_table, larger_error, sdplib_errors
from subgrad.experiments.reproduce import reproduce

METHOD = """\
`subgrad reproduce --jobs 2 --published` into an empty folder, so on two threads, and then the same
without `--published`, which adds the other runs. Each time includes the figures and the report.
[The paper](paper.md) has the values.

An error is the larger of |value − optimum| / (1 + |optimum|) and the largest violation of a row, at
`result.x`, and counts as at least 1e-9, about the accuracy of the optima. On the paper's problems
the published methods have its settings and steps, and PDS is the best of its three values of s. On
SDPLIB's files they have their default options. The restarted methods have no other option."""


def run(quick: bool) -> Report:
    with tempfile.TemporaryDirectory() as folder:
        _reproduce(f"{folder}/warm", "--quick", "--ids", "8")  # compiles, if nothing has yet
        flags = ["--quick"] if quick else []
        published = _reproduce(folder, "--published", *flags)
        ours = _reproduce(folder, *flags)
        return _report(Path(folder), published, ours, quick)


def _report(folder, published, ours, quick):
    findings = reproduce(folder, [], quick=quick, jobs=1, seed=0, verbose=False)
    times = [
        ["the paper's 90, and 14 of `auto`", f"{published[0]:.0f}", f"{published[1]:.0f}"],
        ["45 restarted ones, and the semidefinite section", "", f"{ours[1]:.0f}"],
    ]
    convex = [each for each in findings if each.experiment.id and "auto" in each.results]
    errors = [*map(_errors, convex), *sdplib_errors(200 if quick else 5000)]
    header = ["runs", "seconds on two cores", "processor seconds"]
    tables = [Table("Time", header, times), gain_table(errors)]
    return Report("Reproducing the paper", METHOD, tables=tables)


def _reproduce(folder, *flags):
    """The command's seconds by the clock, and on the processors."""
    command = [sys.executable, "-m", "subgrad", "reproduce", "--jobs", "2", "--out", folder, *flags]
    before = _childrens_seconds()
    call = timed(lambda: subprocess.run(command, check=True, capture_output=True), repeats=1)
    return call.seconds, _childrens_seconds() - before


def _childrens_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _errors(finding):
    def least(method, is_restarted):
        return min(
            larger_error(result.fun, result.infeasibility, finding.optimum)
            for label, result in finding.results.items()
            if result.method == method and ("restarted" in label) == is_restarted
        )

    errors = [least(method, each) for method in ("multi_dsg", "pds") for each in (False, True)]
    return finding.experiment.problem, finding.experiment.steps, errors

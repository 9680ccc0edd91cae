"""The time that `subgrad reproduce` takes."""

import subprocess
import sys
import tempfile

from benchmarks.harness import Goal, Report, timed

METHOD = """\
`subgrad reproduce --jobs 2` into an empty folder, so on two threads: 90 runs of the paper's
methods, 14 of `auto`, the figures and the report. [The paper](paper.md) has the values."""


def run(quick: bool) -> Report:
    _reproduce("--quick", "--ids", "8")  # compiles the kernels, if nothing has yet
    seconds = _reproduce("--quick")
    goals = [Goal("`--quick` in at most 20 s", f"{seconds:.1f} s", seconds <= 20)]
    if not quick:
        seconds = _reproduce()
        aim = "at the paper's step counts, in at most 360 s"
        goals.append(Goal(aim, f"{seconds:.0f} s", seconds <= 360))
    return Report("Reproducing the paper", METHOD, goals)


def _reproduce(*flags):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "subgrad", "reproduce", "--jobs", "2", "--out", folder]
        options = {"check": True, "capture_output": True}
        return timed(lambda: subprocess.run([*command, *flags], **options), repeats=1).seconds

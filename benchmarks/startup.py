"""How long a new install, and then a new process, takes to answer."""

import os
import subprocess
import sys
import tempfile

from benchmarks.harness import Goal, Report, timed

METHOD = """\
Each time is that of a whole new process. The first starts from an empty kernel cache and solves
Wong2; the others use the cache that it left, on models that it never saw, and must compile
nothing."""

_NOTICE = "compiling"
_MODEL = """
import numpy as np, subgrad as sg
x, D = sg.Variable(3), np.random.default_rng(0).normal(size=(20, 3))
f = sg.sum(sg.huber(D @ x - 1)) + sg.norm_inf(x) + {term}
result = sg.Problem(f, [sg.norm2(x) <= 1, sg.sum(x) == 1]).solve({method!r}, max_iter=10_000)
assert result.infeasibility < 0.01
"""
_NEW_MODELS = {
    "of atoms, by default": _MODEL.format(term=0, method="auto"),
    "of atoms, with PDS": _MODEL.format(term=0, method="pds"),
    "with an oracle": _MODEL.format(term="sg.oracle(lambda z: (z @ z, 2 * z), x)", method="auto"),
    "with `lambda_max`": _MODEL.format(
        term="sg.lambda_max(np.ones((3, 3)), [np.diag(row) for row in D[:3]], x)", method="auto"
    ),
}


def run(quick: bool) -> Report:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | ({} if quick else {"NUMBA_CACHE_DIR": cache})
        environment.pop("SUBGRAD_LAZY_COMPILE", None)

        def python(*arguments, repeats=5):
            command = [sys.executable, *arguments]
            options = {"env": environment, "capture_output": True, "text": True, "check": True}
            call = timed(lambda: subprocess.run(command, **options), repeats=repeats)
            return call.seconds, _NOTICE in call.value.stderr

        seconds, says_so = python("-m", "subgrad", "solve", "wong2", repeats=1)
        aim = "compiling takes under 30 s, and says so"
        goals = [Goal(aim, f"{seconds:.1f} s", seconds < 30 and says_so)]
        for kind, program in _NEW_MODELS.items():
            runs = [python("-c", program, repeats=1) for _ in range(1 if quick else 5)]
            seconds, compiles = min(runs)[0], any(compiled for _, compiled in runs)
            measured = f"{seconds:.2f} s" + ", and it compiled" * compiles
            aim = f"a small model {kind} in under 1.5 s"
            goals.append(Goal(aim, measured, seconds < 1.5 and not compiles))
        seconds, _ = python("-m", "subgrad", "--help")
        goals.append(Goal("`subgrad --help` in under 0.4 s", f"{seconds:.2f} s", seconds < 0.4))
    return Report("Start-up", METHOD, goals)

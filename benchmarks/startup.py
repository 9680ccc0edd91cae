"""How long a new install, and then a new process, takes to answer."""

import os
import subprocess
import sys
import tempfile

from benchmarks.harness import Report, Table, timed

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

        seconds, _ = python("-m", "subgrad", "solve", "wong2", repeats=1)
        rows = [["the first solve, which compiles", f"{seconds:.1f}"]]
        for kind, program in _NEW_MODELS.items():
            runs = [python("-c", program, repeats=1) for _ in range(1 if quick else 5)]
            note = ", and it compiled" * any(compiled for _, compiled in runs)
            rows.append([f"a small model {kind}", f"{min(runs)[0]:.2f}{note}"])
        seconds, _ = python("-m", "subgrad", "--help")
        rows.append(["`subgrad --help`", f"{seconds:.2f}"])
    return Report("Start-up", METHOD, tables=[Table("", ["process", "seconds"], rows)])

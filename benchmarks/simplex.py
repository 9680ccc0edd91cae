"""Whether `auto` does well to give small sparse linear programs to HiGHS before Clarabel."""

from time import process_time

import numpy as np

from benchmarks.harness import Report, Table
from tests.methods.conic import programs
from tests.methods.conic.sparse_models import FAMILIES, sparse_model
from tests.public_data import FOLDER

METHOD = """\
Models that the rule of `auto` was not fitted to: new draws and sizes of the sparse families,
and the duals of Netlib's programs. Only those that it gives to HiGHS count. The time is that of
the default over that of the same call with a large `max_iter`, which goes to Clarabel. Both are
CPU times with the certificate."""


def ratios_on(problems):
    for problem in problems:
        seconds = []
        for settings in ({}, {"max_iter": 20_000}):
            started = process_time()
            result = problem.solve(**settings)
            seconds.append(process_time() - started)
            assert result.status == "optimal"
            if not settings and "highs" not in result.method + result.message:
                break
        else:
            yield seconds[0] / seconds[1]


def run(quick: bool) -> Report:
    list(ratios_on(sparse_model(family, 100, 0) for family in FAMILIES))
    sizes, files = (300,) if quick else (300, 900, 2000), sorted((FOLDER / "netlib").glob("*.mps"))
    groups = {
        "sparse families": (sparse_model(f, size, 7) for f in FAMILIES for size in sizes),
        "Netlib's duals": (
            programs.read_mps(f).dual().problem() for f in files[: 2 if quick else None]
        ),
    }
    rows = []
    for name, problems in groups.items():
        if ratios := list(ratios_on(problems)):
            figures = np.exp(np.log(ratios).mean()), min(ratios), max(ratios)
            rows.append([name, str(len(ratios)), *(f"{each:.2f}" for each in figures)])
    table = Table(
        "Below 1, HiGHS is quicker.", ["models", "count", "geometric mean", "best", "worst"], rows
    )
    return Report("HiGHS or Clarabel", METHOD, tables=[table], packages=["highspy", "clarabel"])

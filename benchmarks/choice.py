"""How well `auto` chooses between `alm` and Clarabel."""

from time import process_time

import numpy as np

from benchmarks.choice_models import MODELS
from benchmarks.harness import Report, Table

ENGINES, LIMIT, SHIFT = ("alm", "clarabel"), 4.0, 0.01
METHOD = f"""\
Fits to dense and sparse data, linear programs, portfolios, flows and chains over time, each solved
by `method="alm"`, by `method="clarabel"` and by default. Times are CPU seconds on one thread, with
the certificate. The two named methods are stopped after {LIMIT:g} s. The rule of `auto` was fitted
to these models, so they show its best case."""


def run(quick: bool) -> Report:
    for method in ENGINES:
        MODELS["count trend 150"]().solve(method)
    rows, ratios = [], {name: [] for name in (*ENGINES, "auto")}
    for name, build in MODELS.items():
        if quick and not name.endswith(" 150"):
            continue
        problem, seconds, cells = build(), {}, []
        for method in ratios:
            started = process_time()
            result = problem.solve(method, time_limit=10 * LIMIT if method == "auto" else LIMIT)
            spent = process_time() - started
            seconds[method] = spent if result.success else max(spent, LIMIT)
            cells.append(f"{spent:.2g}" + ("" if result.success else f", {result.status}"))
        best = min(seconds[each] for each in ENGINES)
        for method, each in ratios.items():
            each.append((seconds[method] + SHIFT) / (best + SHIFT))
        if not name.endswith(" 150"):
            rows.append([name, *cells, result.method])
    summary = [
        [f"`{method}`", f"{np.exp(np.log(each).mean()):.2f}", f"{max(each):.1f}"]
        for method, each in ratios.items()
    ]
    caption = (
        f"Time over that of the quicker engine, each plus {1000 * SHIFT:g} ms, on "
        f"{len(ratios['auto'])} models. A run that fails counts as {LIMIT:g} s."
    )
    tables = [
        Table(caption, ["method", "geometric mean", "worst"], summary),
        Table("Seconds on all but the smallest.", ["model", *ratios, "`auto` answers by"], rows),
    ]
    return Report("The choice of engine", METHOD, tables=tables, packages=["clarabel"])

"""General sparse programs: what the certificate and the modelling layer add to a bare solver."""

from collections import defaultdict
from time import process_time

import clarabel
import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
from scipy import sparse

from benchmarks.harness import Report, Table, relative_error
from tests import public_data
from tests.methods.conic.programs import read_mps
from tests.methods.conic.sparse_models import family_and_size, sparse_model

MODELS, SHIFT, ALLOWANCE = 200, 0.01, 0.05
METHOD = f"""\
On these models `auto` hands the work to the Clarabel library, so the times are Clarabel's and not
a gain of ours. They show the cost of rewriting the model and checking the answer. Times are CPU
seconds of `solve()` on one thread, at each solver's default tolerance: 1e-6 for subgrad.

The {MODELS} generated models have 1,000 to 50,000 variables. Bare Clarabel gets CVXPY's matrices,
and only its own set-up and solve are timed. HiGHS, with presolve and the simplex method, is the
peer on Netlib's linear programs."""


def run(quick: bool) -> Report:
    for method in ("alm", "clarabel"):
        sparse_model(family_and_size(9)[0], 300, 0).solve(method)
    seeds = [seed for seed in range(MODELS) if not quick or family_and_size(seed)[1] < 1200]
    tables = [_generated(seeds)]
    if (public_data.FOLDER / "netlib").is_dir():
        tables.append(_netlib(["netlib"] if quick else ["netlib", "hard"]))
    return Report(
        "General sparse programs", METHOD, tables=tables, packages=["clarabel", "highspy"]
    )


def _cpu_timed(function):
    """The least time of up to three calls, of which slow ones are not repeated, and the value."""
    times = []
    while len(times) < 3 and sum(times) < 0.05:
        started = process_time()
        value = function()
        times.append(process_time() - started)
    return min(times), value


def _bare_clarabel(problem):
    data, _, inverse = problem.get_problem_data("CLARABEL")
    settings, n = clarabel.DefaultSettings(), data["c"].size
    settings.verbose, settings.max_threads = False, 1
    squares = sparse.triu(data.get("P", sparse.csc_matrix((n, n)))).tocsc()
    program = squares, data["c"], data["A"], data["b"], dims_to_solver_cones(data["dims"]), settings
    seconds, solution = _cpu_timed(lambda: clarabel.DefaultSolver(*program).solve())
    is_solved = str(solution.status) == "Solved"
    return seconds, solution.obj_val + inverse[-1]["offset"] if is_solved else np.nan


def _generated(seeds):
    records = defaultdict(list)
    for seed in seeds:
        family, size = family_and_size(seed)
        theirs, value = _bare_clarabel(sparse_model(family, size, seed, cp))
        ours, result = _cpu_timed(sparse_model(family, size, seed).solve)
        record = result.status == "optimal", ours, theirs, relative_error(result.fun, value)
        records[family.__name__.replace("_", " ")].append(record)
    records["all"] = [record for each in records.values() for record in each]
    rows = []
    for name, each in records.items():
        optimal, ours, theirs, errors = np.array(each).T
        ratios, slow = ours / theirs, np.count_nonzero(ours > 2 * theirs + ALLOWANCE)
        counts = f"{optimal.sum():.0f} of {len(each)}", str(np.count_nonzero(np.isfinite(errors)))
        figures = f"{np.nanmax(errors, initial=0):.0e}", f"{np.exp(np.log(ratios).mean()):.2f}"
        rows.append([name, *counts, *figures, f"{ratios.max():.2f}", str(slow)])
    header = [
        "family", "`optimal`", "bare Clarabel solves", "largest difference in value",
        "time ratio, geometric mean", "worst", "over twice plus 50 ms",
    ]  # fmt: skip
    return Table("subgrad's time over bare Clarabel's.", header, rows)


def _netlib(folders):
    rows, ratios = [], []
    for path in (p for each in folders for p in sorted((public_data.FOLDER / each).glob("*.mps"))):
        program = read_mps(path)

        def by_highs(program=program):
            (solver := program.highs()).run()
            return solver.getInfo().objective_function_value

        (theirs, optimum), (ours, result) = (
            _cpu_timed(by_highs),
            _cpu_timed(program.problem().solve),
        )
        ratios.append((ours + SHIFT) / (theirs + SHIFT))
        error = f"{relative_error(result.fun, optimum):.0e}"
        rows.append(
            [path.stem, result.status, result.method, error, f"{ours:.2g}", f"{theirs:.2g}"]
        )
    caption = (
        f"Netlib files. subgrad takes {np.exp(np.log(ratios).mean()):.2f} times HiGHS's time in "
        f"the geometric mean shifted by {1000 * SHIFT:g} ms."
    )
    header = ["file", "status", "answer by", "error", "subgrad, s", "HiGHS, s"]
    return Table(caption, header, [list(map(str, row)) for row in rows])

"""Semidefinite programs: SDPLIB against SCS and Clarabel, the paper's methods, and memory."""

import csv
import resource
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from time import perf_counter

import clarabel
import numpy as np
import scs
from scipy import sparse
from scipy.sparse.csgraph import laplacian

import subgrad as sg
from benchmarks.harness import Goal, Report, Table, Timing, peak_memory, relative_error, timed
from subgrad.io.sdpa_text import SdpaData, parse_sdpa
from tests import public_data

SDPLIB = public_data.FOLDER / "sdplib"

TOL, ACCURACY = 1e-4, 1e-3
PEER_BYTES = 5 * 10**9
LARGE = ("mcp500-2", "maxG11", "maxG51")
MODERATE = ("theta1", "theta2", "theta4", "truss1", "truss2", "truss4", "truss5", "qap5")
PAPER = ("truss1", "control1", "qap5", "theta1", "mcp100", "gpp100")
QUICK = ("mcp500-2", "theta1", "truss4", "qap5")


def run(quick: bool) -> Report:
    limit = 3.0 if quick else 30.0
    report = Report(
        "Semidefinite programs",
        f"SDPLIB files at a tolerance of {TOL:g}. The error is the larger of the relative distance "
        "from the listed optimum and the most negative eigenvalue of a block at the returned x, "
        f"beside the largest constant; {ACCURACY:g} is required. A peer that misses it gets "
        "tolerances 10 and 100 times smaller. Peers are called directly, each in a process that "
        f"is stopped after {limit:g} s and may allocate {PEER_BYTES / 1e9:g} GB. Reading the file "
        "is not timed.",
    )
    if SDPLIB.is_dir():
        optima = dict(list(csv.reader((SDPLIB / "optima.csv").read_text().splitlines()))[1:])
        optima = {name: optima[name] for name in (QUICK if quick else optima)}
        for name in ("truss1", "mcp250-1"):
            sg.read_sdpa(_path(name)).solve(max_iter=3)
        _answers(report, optima)
        _against_peers(report, optima, limit)
        _papers_methods(report, optima, 1000 if quick else 20_000)
    _memory(report, quick)
    return report


def _path(name: str) -> Path:
    return SDPLIB / f"{name}.dat-s"


def _data(name: str) -> SdpaData:
    return parse_sdpa(_path(name).read_text(), name)


def _violation(data: SdpaData, x: np.ndarray) -> float:
    """The most negative eigenvalue of a block, beside the largest constant."""
    values = np.append(-1.0, x)[data.matrix] * data.value / (1 + (data.row == data.column))
    least = 0.0
    for k, order in enumerate(np.abs(data.sizes)):
        own = data.block == k
        half = sparse.csr_array((values[own], (data.row[own], data.column[own])), (order, order))
        least = min(least, np.linalg.eigvalsh((half + half.T).toarray())[0])
    return abs(least) / np.abs(data.value[data.matrix == 0]).max(initial=1.0)


def _error(data: SdpaData, x: np.ndarray, optimum: str) -> float:
    if not np.isfinite(x).all():
        return np.inf
    return max(relative_error(data.cost @ x, float(optimum)), _violation(data, x))


def _answers(report: Report, optima: dict[str, str]) -> None:
    rows, right, wrong = [], 0, 0
    for name, listed in optima.items():
        result, data = sg.read_sdpa(_path(name)).solve(tol=TOL), _data(name)
        if listed in ("infeasible", "unbounded"):
            is_right, error = result.status == listed, ""
        else:
            distance = _error(data, result.x, listed)
            is_right, error = result.status == "optimal" and distance <= ACCURACY, f"{distance:.0e}"
        right += is_right
        wrong += result.status == "optimal" and not is_right
        sizes = [f"{data.cost.size:,}", f"{max(data.sizes):,}"]
        outcome = [result.method, str(result.status), str(result.nit), f"{result.time:.2g}", error]
        rows.append([name, *sizes, *outcome])
    header = ["file", "variables", "largest block", "method", "status", "steps", "seconds", "error"]
    report.tables.append(Table("Every file, by the default method.", header, rows))
    aim = "all but two files end with the right answer, and none with a wrong `optimal`"
    measured = f"{right} of {len(optima)} right, {wrong} wrong"
    report.goals.append(Goal(aim, measured, right >= len(optima) - 2 and not wrong))


def _against_peers(report: Report, optima: dict[str, str], limit: float) -> None:
    speedups, shares = {}, {}
    for name in (name for name in LARGE + MODERATE if name in optima):
        data = _data(name)
        ours = timed(partial(sg.read_sdpa(_path(name)).solve, tol=TOL))
        error = _error(data, ours.value.x, optima[name])
        report.timings.append(Timing(name, "subgrad", ours.seconds, error, error <= ACCURACY))
        fastest = limit
        for solver in ("SCS", "Clarabel"):
            started = perf_counter()
            timing = _peer_timing(name, solver, data, optima[name], limit)
            # A peer that asks for more than the cap aborts at once.
            if timing.error is None and perf_counter() - started < limit:
                timing.seconds = np.inf
            report.timings.append(timing)
            fastest = min(fastest, timing.seconds) if timing.solved else fastest
        if name in LARGE:
            speedups[name] = (fastest / ours.seconds, "over " if fastest == limit else "")
        else:
            shares[name] = ours.seconds / (2 * fastest + 0.1)
    measured = ", ".join(f"{name} {over}{ratio:.1f}×" for name, (ratio, over) in speedups.items())
    aim = "5 times faster than the faster peer on large max-cut files"
    report.goals.append(Goal(aim, measured, all(ratio >= 5 for ratio, _ in speedups.values())))
    worst = max(shares, key=shares.__getitem__)
    aim = "within twice the faster peer's time, plus 0.1 s, on theta, truss and qap"
    report.goals.append(Goal(aim, f"{shares[worst]:.0%} of that, on {worst}", shares[worst] <= 1))


def _peer_timing(name: str, solver: str, data: SdpaData, optimum: str, limit: float) -> Timing:
    solve = {"SCS": _scs, "Clarabel": _clarabel}[solver]
    A, b = _conic(data, by_rows=solver == "SCS")
    for tol in (TOL, TOL / 10, TOL / 100):
        seconds, x, finished = timed(partial(solve, data, A, b, tol), limit)
        error = _error(data, x, optimum) if finished else None
        if error is None or error <= ACCURACY:
            break
    return Timing(name, solver, seconds, error, error is not None and error <= ACCURACY)


def _conic(data: SdpaData, by_rows: bool) -> tuple[sparse.csc_matrix, np.ndarray]:
    """A and b with b - A x in the cones. The peers order a block's upper triangle differently."""
    orders = np.array(data.sizes)
    starts = np.append(0, np.cumsum(orders * (orders + 1) // 2))
    i, j = np.minimum(data.row, data.column), np.maximum(data.row, data.column)
    within = i * orders[data.block] - i * (i + 1) // 2 + j if by_rows else j * (j + 1) // 2 + i
    values = -data.value * np.where(i == j, 1.0, np.sqrt(2.0))
    places = (starts[data.block] + within, data.matrix)
    both = sparse.csc_matrix((values, places), (starts[-1], data.cost.size + 1))
    return both[:, 1:], both[:, 0].toarray().ravel()


def _cap_memory() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    if soft == resource.RLIM_INFINITY or soft > PEER_BYTES:
        resource.setrlimit(resource.RLIMIT_DATA, (PEER_BYTES, hard))


def _scs(data: SdpaData, A: sparse.csc_matrix, b: np.ndarray, tol: float) -> np.ndarray:
    _cap_memory()
    problem, cones = {"A": A, "b": b, "c": data.cost}, {"s": data.sizes}
    return scs.solve(problem, cones, eps_abs=tol, eps_rel=tol, verbose=False)["x"]


def _clarabel(data: SdpaData, A: sparse.csc_matrix, b: np.ndarray, tol: float) -> np.ndarray:
    _cap_memory()
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    cones = [clarabel.PSDTriangleConeT(order) for order in data.sizes]
    no_squares = sparse.csc_matrix((data.cost.size, data.cost.size))
    return np.array(clarabel.DefaultSolver(no_squares, data.cost, A, b, cones, settings).solve().x)


def _papers_methods(report: Report, optima: dict[str, str], steps: int) -> None:
    def cells(name: str) -> Iterator[str]:
        problem, data = sg.read_sdpa(_path(name)), _data(name)
        for options in (
            {"method": "multi_dsg", "max_iter": steps},
            {"method": "pds", "max_iter": steps},
            {},
        ):
            result = problem.solve(**options)
            distance = relative_error(result.fun, float(optima[name]))
            yield f"{distance:.0e}, {_violation(data, result.x):.0e}, {result.time:.2g} s"

    caption = (
        f"MultiDSG and PDS after {steps:,} steps from zero, and the default method at its default "
        "tolerance: the relative distance from the optimum, the violation, and the time."
    )
    rows = [[name, *cells(name)] for name in PAPER if name in optima]
    report.tables.append(Table(caption, ["file", "MultiDSG", "PDS", "default"], rows))


def _memory(report: Report, quick: bool) -> None:
    if SDPLIB.is_dir() and not quick:
        peak, status = peak_memory(_solve_file, _path("maxG55"))
        is_met = status == "optimal" and peak < 1e9
        report.goals.append(Goal("maxG55 in under 1 GB", f"{status}, {peak / 1e9:.2f} GB", is_met))
    nodes = 2000 if quick else 50_000
    peak, (status, gap, seconds) = peak_memory(_solve_random_cut, nodes)
    report.goals.append(
        Goal(
            f"max-cut on {nodes:,} nodes and {3 * nodes:,} edges to a gap of 1e-3 in under 2 GB",
            f"{status}, gap {gap:.1e}, {peak / 1e9:.2f} GB, {seconds:.3g} s",
            status == "optimal" and gap <= 1e-3 and peak < 2e9,
        )
    )


def _solve_file(path: Path) -> str:
    return str(sg.read_sdpa(path).solve(tol=TOL).status)


def _solve_random_cut(n: int) -> tuple[str, float, float]:
    """The status, the gap to the value of the normalised dual factor, and the time."""
    ends = tuple(np.random.default_rng(0).integers(n, size=(2, 3 * n)))
    adjacency = sparse.csr_array((np.ones(3 * n), ends), shape=(n, n))
    C, nodes, x = laplacian(adjacency + adjacency.T) / 4, np.arange(n), sg.Variable(n)
    units = sparse.csr_array((np.ones(n), (nodes, nodes * (n + 1))), shape=(n, n * n))
    result = sg.Problem(sg.sum(x), [sg.lambda_max(C, -units, x) <= 0]).solve(tol=1e-3)
    factor = result.dual_factor(0)
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    return str(result.status), relative_error(np.vdot(factor, C @ factor), result.fun), result.time

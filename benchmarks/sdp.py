"""Semidefinite programs: SDPLIB against CSDP, SCS and Clarabel, the paper's methods, and memory."""

import csv
import resource
import shutil
import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import clarabel
import numpy as np
import scs
from scipy import sparse
from scipy.sparse.csgraph import laplacian

import subgrad as sg
from benchmarks.harness import Report, Table, Timing, peak_memory, relative_error, timed
from subgrad.io.sdpa_text import SdpaData, parse_sdpa
from tests import public_data

SDPLIB = public_data.FOLDER / "sdplib"

TOL, ACCURACY = 1e-4, 1e-3
CSDP_TOL, SHIFT, LARGEST_DENSE = 1e-5, 0.01, 1000
PEER_BYTES = 5 * 10**9
LARGE = ("mcp500-2", "maxG11", "maxG51")
MODERATE = ("theta1", "theta2", "theta4", "truss1", "truss2", "truss4", "truss5", "qap5")
PAPER = ("truss1", "control1", "qap5", "theta1", "mcp100", "gpp100")
QUICK = ("mcp500-2", "theta1", "truss4", "qap5")


def run(quick: bool) -> Report:
    limit = 3.0 if quick else 5.0
    report = Report(
        "Semidefinite programs",
        f"SDPLIB files at a tolerance of {TOL:g}. The error is the larger of the relative distance "
        "from the listed optimum and the most negative eigenvalue of a block at the returned x, "
        f"beside the largest constant; {ACCURACY:g} is required. A peer that misses it gets "
        "tolerances 10 and 100 times smaller. Peers are called directly, each in a process that "
        f"is stopped after {limit:g} s and may allocate {PEER_BYTES / 1e9:g} GB. Reading the file "
        "is not timed.",
        packages=["scs", "clarabel", "CSDP 6.2"],
    )
    if SDPLIB.is_dir():
        optima = dict(list(csv.reader((SDPLIB / "optima.csv").read_text().splitlines()))[1:])
        optima = {name: optima[name] for name in (QUICK if quick else optima)}
        for name in ("truss1", "mcp250-1"):
            sg.read_sdpa(_path(name)).solve(max_iter=3)
        _answers(report, optima)
        _against_peers(report, optima, limit)
        if shutil.which("csdp"):
            report.tables.append(_against_csdp(quick))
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
    rows = []
    for name, listed in optima.items():
        result, data = sg.read_sdpa(_path(name)).solve(tol=TOL), _data(name)
        has_optimum = listed not in ("infeasible", "unbounded")
        error = f"{_error(data, result.x, listed):.0e}" if has_optimum else ""
        sizes = [f"{data.cost.size:,}", f"{max(data.sizes):,}"]
        outcome = [result.method, str(result.status), str(result.nit), f"{result.time:.2g}", error]
        rows.append([name, *sizes, *outcome])
    header = ["file", "variables", "largest block", "method", "status", "steps", "seconds", "error"]
    report.tables.append(Table("Every file, by the default method.", header, rows))


def _against_peers(report: Report, optima: dict[str, str], limit: float) -> None:
    for name in (name for name in LARGE + MODERATE if name in optima):
        data = _data(name)
        ours = timed(partial(sg.read_sdpa(_path(name)).solve, tol=TOL))
        error = _error(data, ours.value.x, optima[name])
        report.timings.append(Timing(name, "subgrad", ours.seconds, error, error <= ACCURACY))
        for solver in ("SCS", "Clarabel"):
            report.timings.append(_peer_timing(name, solver, data, optima[name], limit))


def _against_csdp(quick: bool) -> Table:
    rows, ratios = [], []
    for path in sorted(public_data.FOLDER.glob("*/*.dat-s"), key=lambda path: path.stem):
        is_large = max(parse_sdpa(path.read_text(), path.name).sizes) > LARGEST_DENSE
        if is_large or (quick and path.stem not in QUICK):
            continue
        ours = timed(partial(sg.read_sdpa(path).solve, "interior_point", tol=CSDP_TOL))
        with TemporaryDirectory() as folder:
            settings = "".join(f"{name}={CSDP_TOL}\n" for name in ("axtol", "atytol", "objtol"))
            Path(folder, "param.csdp").write_text(settings)
            command = ["csdp", str(path)]
            theirs = timed(partial(subprocess.run, command, cwd=folder, capture_output=True))
        ratios.append((ours.seconds + SHIFT) / (theirs.seconds + SHIFT))
        ending = {0: "solved", 1: "unbounded", 2: "infeasible"}.get(
            theirs.value.returncode, "failed"
        )
        own = [str(ours.value.status), str(ours.value.nit), f"{ours.seconds:.2g}"]
        rows.append([path.stem, *own, ending, f"{theirs.seconds:.2g}", f"{ratios[-1]:.2f}"])
    caption = (
        f"`interior_point` against CSDP, both at a tolerance of {CSDP_TOL:g} and on one thread of "
        f"OpenBLAS, on the files whose blocks have at most {LARGEST_DENSE:,} rows. CSDP's time "
        "includes starting its process and reading the file, and ours includes the certificate. "
        f"The ratio is of times plus {1000 * SHIFT:g} ms; its geometric mean is "
        f"{np.exp(np.log(ratios).mean()):.2f}."
    )
    return Table(caption, ["file", "status", "steps", "seconds", "CSDP", "its s", "ratio"], rows)


def _peer_timing(name: str, solver: str, data: SdpaData, optimum: str, limit: float) -> Timing:
    solve = {"SCS": _scs, "Clarabel": _clarabel}[solver]
    A, b = _conic(data, by_rows=solver == "SCS")
    for tol in (TOL, TOL / 10, TOL / 100):
        started = perf_counter()
        seconds, x, finished = timed(partial(solve, data, A, b, tol), limit)
        if not finished and perf_counter() - started < limit:
            seconds = np.inf  # a peer that asks for more than the cap aborts at once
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
    rows = []
    if SDPLIB.is_dir() and not quick:
        peak, status = peak_memory(_solve_file, _path("maxG55"))
        rows.append(["maxG55", status, f"{peak / 1e9:.2f}"])
    nodes = 2000 if quick else 50_000
    peak, (status, gap, seconds) = peak_memory(_solve_random_cut, nodes)
    name = f"max-cut on {nodes:,} nodes and {3 * nodes:,} edges, tolerance 1e-3"
    rows.append([name, f"{status} in {seconds:.3g} s, gap {gap:.1e}", f"{peak / 1e9:.2f}"])
    header = ["problem", "ending", "the process's peak, GB"]
    report.tables.append(Table("The largest problems, by `low_rank`.", header, rows))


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

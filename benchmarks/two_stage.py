"""`recourse` on the public two-stage programs: against its peers, at scale, and on two workers."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec
from statistics import geometric_mean
from time import perf_counter, process_time

import subgrad as sg
from benchmarks import two_stage_peers as peers
from benchmarks.harness import Report, Table, peak_bytes, peak_memory, relative_error, timed
from tests.public_data import FOLDER

METHOD = """\
Samples of five public programs (Linderoth, Shapiro and Wright), solved once each to the default
tolerance. Times are processor seconds from the arrays to the answer, on one thread. The *expert's
oracle* runs in the same bundle method, with one HiGHS solver, a saved basis for each scenario, 200
groups, and a start from five scenarios. HiGHS solves the extensive form by the quicker of simplex
and its interior-point method. mpi-sppy's L-shaped method runs on one process, on HiGHS. Both stop
at {limit} s, and every answer that is shown agrees with ours to 2e-6."""
CORES = {"20term": "20", "ssn": "ssn", "storm": "storm", "gbd": "gbd", "lands": "lands"}
SIZES = {"20term": 1000, "ssn": 1000, "storm": 1000, "gbd": 20_000, "lands": 20_000}
SCALES = {"storm": (100, 1000), "ssn": (100, 1000), "lands": (10**4, 10**5, 10**6)}
LIMIT, SEED, AGREEMENT = 30, 2024, 2e-6
PATIENCE = 10  # times the limit, on the clock


def _extensive_form(method, data):
    solver = peers.extensive_form(data, solver=method)
    assert solver.getModelStatus().name == "kOptimal"
    return solver.getObjectiveValue(), None


def _of_result(solve, data):
    result = solve(data)
    assert result.status == "optimal"
    return result.fun, result.nfev


OURS = {"recourse": peers.by_recourse, "expert": peers.by_expert}
SOLVERS = {name: partial(_of_result, solve) for name, solve in OURS.items()}
SOLVERS |= {method: partial(_extensive_form, method) for method in ("simplex", "ipm")}
SOLVERS["mpi-sppy"] = lambda data: (peers.by_mpi_sppy(data), None)


def run(quick: bool) -> Report:
    if not (FOLDER / "smps").is_dir():
        return Report("Two-stage programs", "It needs the SMPS files in `$SUBGRAD_TEST_DATA/smps`.")
    tables = [_against_peers({"lands": 200} if quick else SIZES)]
    tables += [_at_scale({"lands": (100, 1000)} if quick else SCALES)]
    tables += [_on_workers(*("lands", 200) if quick else ("ssn", 5000))]
    packages = ["highspy"]
    if find_spec("mpisppy") and not quick:
        tables.insert(1, _against_mpi_sppy())
        packages += ["mpi-sppy", "pyomo"]
    return Report(
        "Two-stage programs", METHOD.format(limit=LIMIT), tables=tables, packages=packages
    )


def sample(family, count):
    return sg.read_smps(
        FOLDER / "smps" / family / f"{CORES[family]}.cor", scenarios=count, seed=SEED
    )


def measured(solver, family, count):
    """The seconds, the optimum and the rounds; the limit and two None if it was stopped."""
    data = peers.Arrays.of(sample(family, count))

    def solve():
        started = process_time()
        answer = SOLVERS[solver](data)
        return process_time() - started, *answer

    def limited():
        resource.setrlimit(resource.RLIMIT_CPU, (LIMIT, LIMIT))
        try:
            return solve()
        except Exception as error:  # which must not pass for running out of time
            return repr(error)

    if solver in OURS:
        SOLVERS[solver](peers.Arrays.of(sample("lands", 50)))  # loads the kernels
        return solve()
    answer = timed(limited, limit=PATIENCE * LIMIT, repeats=1).value
    assert not isinstance(answer, str), answer
    return answer or (LIMIT, None, None)


def _beside(ours, theirs):
    """A peer's seconds and their ratio to ours, as cells."""
    if theirs[1] is None:
        return [f"over {LIMIT}", f"over {LIMIT / ours[0]:.3g}"]
    assert relative_error(theirs[1], ours[1]) <= AGREEMENT
    return [f"{theirs[0]:.3g}", f"{theirs[0] / ours[0]:.3g}"]


def _against_peers(sizes):
    rows, ratios = [], []
    for family, count in sizes.items():
        ours, expert = (measured(solver, family, count) for solver in OURS)
        highs = min((measured(m, family, count) for m in ("simplex", "ipm")), key=lambda m: m[0])
        cells = f"{ours[0]:.3g}", *_beside(ours, expert), *_beside(ours, highs)
        rows.append([family, f"{count:,}", *cells])
        ratios.append((expert[0] / ours[0], highs[0] / ours[0]))
    expert, highs = map(geometric_mean, zip(*ratios, strict=True))
    over = "over " * any(row[-1].startswith("over") for row in rows)
    rows.append(["geometric mean", "", "", "", f"{expert:.3g}", "", f"{over}{highs:.3g}"])
    header = ["program", "scenarios", "`recourse`", "expert's oracle", "ratio", "HiGHS", "ratio"]
    return Table("Seconds, and each peer's over ours", header, rows)


def _against_mpi_sppy(count=100):
    rows = []
    for family in ("storm", "gbd", "lands"):
        ours, theirs = (measured(solver, family, count) for solver in ("recourse", "mpi-sppy"))
        rows.append([family, f"{ours[0]:.3g}", *_beside(ours, theirs)])
    return Table(f"With {count} scenarios", ["program", "`recourse`", "mpi-sppy", "ratio"], rows)


def _from_files(family, count):
    sample("lands", 50).solve()
    before, started = peak_bytes(), process_time()
    result = sample(family, count).solve()
    assert result.status == "optimal"
    return process_time() - started, before


def scaled(family, count):
    """The seconds, the peak bytes of the process, and those before the program was read."""
    peak, (seconds, before) = peak_memory(_from_files, family, count)
    return seconds, peak, before


def _at_scale(scales):
    rows = []
    for family, counts in scales.items():
        for count in counts:
            seconds, peak, before = scaled(family, count)
            memory = (f"{each / 1e6:.0f}" for each in (peak, peak - before))
            rows.append([family, f"{count:,}", f"{seconds:.3g}", *memory])
    header = ["program", "scenarios", "seconds", "peak MB", "of those, for the program"]
    return Table("From the files to the answer, in a process of its own", header, rows)


def on_workers(family, count, workers):
    """The seconds on the clock; one worker is the calling process. A pool's start is not timed."""
    problem = sample(family, count)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        executor = pool if workers > 1 else None
        sample("lands", 200).solve(executor=executor)
        started = perf_counter()
        assert problem.solve(executor=executor).status == "optimal"
        return perf_counter() - started


def _on_workers(family, count):
    one, two = (on_workers(family, count, workers) for workers in (1, 2))
    cells = [family, f"{count:,}", f"{one:.3g}", f"{two:.3g}", f"{one / two:.2f}"]
    header = ["program", "scenarios", "one process", "two workers", "speed-up"]
    return Table("On a process pool, in seconds on the clock", header, [cells])

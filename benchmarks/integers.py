"""Integer first stages: our tree against HiGHS on the whole model, and against a plain tree."""

import heapq
import sys
from time import process_time

import highspy
import numpy as np
from scipy import sparse

import subgrad as sg
from benchmarks.harness import Report, Table
from tests.methods.integer.problems import facility_location
from tests.public_data import FOLDER

SSLP = {"5_25-50": -121.6, "15_45-5": -262.4, "10_50-50": -364.64, "10_50-500": -349.136}
TOL, LIMIT, FIRST_SEED = 1e-6, 120.0, 100
# HiGHS is stopped at this multiple of our time, to keep the run short.
PATIENCE = 3.5
METHOD = f"""\
Times are CPU seconds on one thread, to a relative gap of {TOL:g}, without reading or building the
model. HiGHS gets the extensive form with its default settings. The plain tree is the integer
L-shaped method in this benchmark's own file: one linear master with up to 50 cuts a round, best
bound first, and at each whole point the scenarios' relaxations and then, if it survives, their
integer programs. The server location files are SIPLIB's (Ntaimo and Sen), where both stages are
integer."""


def clocked(function, *arguments):
    started = process_time()
    value = function(*arguments)
    return process_time() - started, value


def program(cost, A, low, high, lower, upper, integer=(), **options):
    highs, A = highspy.Highs(), sparse.csr_array(A)
    for name, value in ({"output_flag": False} | options).items():
        highs.setOptionValue(name, value)
    highs.addCols(len(cost), cost, lower, upper, 0, [], [], [])
    highs.addRows(len(low), low, high, A.nnz, A.indptr[:-1], A.indices, A.data)
    whole = np.flatnonzero(integer)
    highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8))
    return highs


def by_highs(arrays, limit, leeway=1.0):
    """Seconds, and the value if it finished. On a busy machine its own clock needs `leeway`."""
    highs, started = program(*arrays, mip_rel_gap=TOL), process_time()

    def stop_if_late(event):
        event.interrupt(process_time() - started > limit)

    for callback in (highs.cbMipInterrupt, highs.cbSimplexInterrupt, highs.cbIpmInterrupt):
        callback.subscribe(stop_if_late)
    highs.setOptionValue("time_limit", leeway * limit)  # its root relaxation calls none of those
    highs.run()
    is_solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return process_time() - started, highs.getObjectiveValue() if is_solved else None


class ServerLocation:
    """The arrays of one of the files, whose first stage is boolean with one row."""

    def __init__(self, problem):
        (self.data,) = problem._model.atoms[0].families
        n = self.n = problem.variable.size
        (row,) = (each.expression for each in problem.constraints if each.size)
        self.row, self.most = row.blocks[0].explicit(), -row.offset
        blocks = problem.objective.blocks
        self.cost = next(b.rmatvec(np.ones(1)) for b in blocks if b.source is problem.variable)
        self.W, self.T, self.q = self.data.W.at(0), self.data.T.at(0), self.data.cost.at(0)
        every, self.width = np.arange(len(self.data)), len(self.q)
        self.lower, self.upper = self.data.lower.at(every), self.data.upper.at(every)
        assert self.T.shape[1] == n

    def extensive(self):
        count, w, n = len(self.data), self.width, self.n
        blocks = [sparse.vstack([self.T] * count), sparse.block_diag([self.W] * count)]
        return (
            np.append(self.cost, np.outer(self.data.weights, self.q)),
            sparse.block_array([[sparse.csr_array(self.row), None], blocks]),
            np.append(-np.inf, self.lower[:, w:]),
            np.append(self.most, self.upper[:, w:]),
            np.append(np.zeros(n), self.lower[:, :w]),
            np.append(np.ones(n), self.upper[:, :w]),
            np.append(np.ones(n), np.tile(self.data.integer, count)),
        )

    def plain_tree(self):
        # The scenarios are equally likely. With a cut for each of 500, the master is far slower.
        n, w, groups = self.n, self.width, min(len(self.data), 50)
        p = np.full(groups, 1 / groups)
        sides = self.lower[0, w:], self.upper[0, w:], self.lower[0, :w], self.upper[0, :w]
        relaxed = program(self.q, self.W, *sides)
        whole = program(self.q, self.W, *sides, self.data.integer, mip_rel_gap=TOL)
        rows, least = np.arange(self.W.shape[0]), self.q.clip(None, 0).sum()

        def each_scenario(highs, x):
            for low, high in zip(self.lower[:, w:], self.upper[:, w:], strict=True):
                highs.changeRowsBounds(len(rows), rows, low - self.T @ x, high - self.T @ x)
                highs.run()
                yield highs.getObjectiveValue(), -np.array(highs.getSolution().row_dual) @ self.T

        def cut(s, value, slope, x):
            columns = np.append(np.arange(n), n + s)
            master.addRow(value - slope @ x, np.inf, n + 1, columns, np.append(-slope, 1.0))

        first = sparse.hstack([sparse.csr_array(self.row), sparse.csr_array((1, len(p)))])
        bounds = np.repeat([0.0, least], [n, len(p)]), np.repeat([1.0, np.inf], [n, len(p)])
        master = program(np.append(self.cost, p), first, [-np.inf], self.most, *bounds)
        best, seen, heap = np.inf, {}, [(-np.inf, (0,) * n, (1,) * n)]
        while heap and heap[0][0] < best - TOL * min(abs(best), 1e9):
            _, lower, upper = heapq.heappop(heap)
            master.changeColsBounds(n, np.arange(n), lower, upper)
            master.run()
            bound, x = master.getObjectiveValue(), np.array(master.getSolution().col_value[:n])
            is_feasible = master.getModelStatus() == highspy.HighsModelStatus.kOptimal
            if not is_feasible or bound >= best - TOL * min(abs(best), 1e9):
                continue
            if abs(x - x.round())[j := abs(x - x.round()).argmax()] > 1e-6:
                heapq.heappush(heap, (bound, lower, (*upper[:j], 0, *upper[j + 1 :])))
                heapq.heappush(heap, (bound, (*lower[:j], 1, *lower[j + 1 :]), upper))
                continue
            x = x.round()
            visits = seen[tuple(x)] = seen.get(tuple(x), 0) + 1
            if visits > 2:
                continue
            table = np.array(
                [[v, *g] for v, g in each_scenario(relaxed if visits == 1 else whole, x)]
            )
            answers = [(row[0], row[1:]) for row in table.reshape(groups, -1, n + 1).mean(axis=1)]
            for s, (value, slope) in enumerate(answers):
                cut(s, value, slope if visits == 1 else (value - least) * (2 * x - 1), x)
            if visits == 2:
                best = min(best, self.cost @ x + p @ [value for value, _ in answers])
            heapq.heappush(heap, (bound, lower, upper))
        return best


def against(ours, seconds, value):
    """HiGHS's time, and that over ours."""
    more = "" if value is not None else "over "
    return [f"{more}{seconds:.3g}", f"{more}{seconds / ours:.1f}"]


def checked(result, *others):
    assert result.status == "optimal", result
    for other in others:
        assert other is None or abs(result.fun - other) <= 3 * TOL * (1 + abs(other)), other


def server_location(quick):
    rows = []
    for name in list(SSLP)[: 1 if quick else None]:
        problem = sg.read_smps(FOLDER / "smps" / "sslp" / f"sslp_{name}.cor")
        ours, result = clocked(problem.solve)
        arrays = ServerLocation(problem)
        plain, found = clocked(arrays.plain_tree)
        seconds, value = by_highs(arrays.extensive(), LIMIT, leeway=3.0)
        checked(result, SSLP[name], found, value)
        cells = [f"{plain:.3g}", f"{plain / ours:.1f}", *against(ours, seconds, value)]
        rows.append([f"sslp_{name}", f"{ours:.3g}", str(result.nodes), *cells])
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    header = ["file", "subgrad", "nodes", "plain tree", "ratio", "HiGHS", "ratio"]
    return Table(f"Server location. HiGHS is stopped after {LIMIT:g} s.", header, rows)


def facilities(quick):
    rows, ratios = [], []
    # The last has one scenario, where decomposition has nothing to offer.
    rng = np.random.default_rng(FIRST_SEED)
    shapes = [
        (rng.integers(25, 51), rng.integers(20, 41), rng.integers(200, 301)) for _ in range(10)
    ]
    for seed, shape in enumerate([(8, 8, 20)] if quick else [*shapes, (25, 40, 1)], FIRST_SEED):
        problem, opened, arrays = facility_location(*map(int, shape), seed)
        ours, result = clocked(lambda p=problem, x=opened: p.solve("benders", master=[x]))
        seconds, value = by_highs(arrays, max(PATIENCE * ours, 5.0))
        checked(result, value)
        ratios += [seconds / ours] * int(shape[2] > 1)
        rows.append(
            [*map(str, shape), f"{ours:.3g}", str(result.nodes), *against(ours, seconds, value)]
        )
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    caption = (
        'Capacitated facility location, written as one model and solved by `"benders"`. HiGHS is '
        f"stopped after {PATIENCE:g} times our time, and that time counts. With many scenarios the "
        f"ratio is {np.exp(np.log(ratios).mean()):.1f} in geometric mean, "
        f"and {min(ratios):.1f} at worst."
    )
    header = ["sites", "customers", "scenarios", "subgrad", "nodes", "HiGHS", "ratio"]
    return Table(caption, header, rows)


def run(quick: bool) -> Report:
    problem, opened, _ = facility_location(4, 4, 3, 0)
    problem.solve("benders", master=[opened])
    tables = [server_location(quick)] if (FOLDER / "smps").is_dir() else []
    return Report(
        "Integer variables", METHOD, tables=[*tables, facilities(quick)], packages=["highspy"]
    )

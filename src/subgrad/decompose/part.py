"""The scenarios that one process holds, with its solver, its bases and its pool."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.decompose.bunching import Bunches
from subgrad.decompose.pivots import TOLERANCE
from subgrad.decompose.pool import Pool
from subgrad.decompose.scenarios import Features, Scenarios
from subgrad.decompose.subproblem import ScenarioError, Subproblem, UnboundedScenario

_FIRST_CHUNK, _CHUNK_ENTRIES = 16, 2**20  # of the dual solutions that are worked on at once
_MOST_VIOLATIONS = 30  # infeasible scenarios, after which a round is given up
# Rows that fail by less, in all, count as met: as HiGHS's own answers do, and as rounding forces.
# The first is for numbers of size 1 or more, and shrinks with them down to the second.
_FEASIBLE, _LEAST_FEASIBLE, _ROUNDING = 2e-7, 4 * TOLERANCE, 1e-12
_ERROR = 1e-7  # the most, relative, in the proof of an answer


class Violation(NamedTuple):
    """A feasibility cut: by how much a scenario's rows must fail in all, and the slope of that."""

    value: float
    slope: Array
    scenario: int
    multipliers: Array


class Answer(NamedTuple):
    """A cut for each group asked for. It means nothing if there are `violations`."""

    values: Array
    slopes: Array
    violations: list[Violation]
    solves: int  # of single scenarios
    multipliers: Array | None  # a row for each scenario of the groups, if the part keeps them


class Part:
    """Scenarios in groups of neighbours. It builds its state where it is first called."""

    def __init__(self, data: Scenarios, edges: Indices, share: float, keeps_duals: bool) -> None:
        """Group g starts at scenario ``edges[g]``. `share` is the part's of the capped memory."""
        self.data, self.edges, self._share, self._keeps_duals = data, edges, share, keeps_duals
        self._z: Array = np.full(len(data.seen) + 1, np.nan)  # unlike any
        self._solved_count = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Part, (self.data, self.edges, self._share, self._keeps_duals)

    def __call__(self, task: str, *arguments: Any) -> Any:
        """A worker's way to the methods. With no task it does nothing."""
        return getattr(self, task)(*arguments) if task else None

    def cuts(self, z: Array, first: int, stop: int, is_exact: bool) -> Answer | None:
        """The groups first..stop-1: solved, or from the pool alone. None if that is empty."""
        if not (is_exact or (self._pool is not None and len(self._pool.table))):
            return None
        self._move_to(z)
        features, weights, solves = self._features, self.data.weights, self._solver.solves
        values, slopes, duals = np.zeros(stop - first), np.zeros((stop - first, len(z))), []
        for chunk in self._chunks(self.edges[first], self.edges[stop]):
            phi, scenarios = features.of(chunk, z), np.arange(chunk.start, chunk.stop)
            if is_exact:
                table, which = self._solved(chunk, phi)
            else:
                assert self._pool is not None
                table, which = self._pool.table, self._pool.best(phi, z)
            if len(self._violations) >= _MOST_VIOLATIONS:
                break
            starts = np.clip(self.edges[first : stop + 1] - chunk.start, 0, len(phi))
            sums = sparse.csr_array((weights[chunk], np.arange(len(phi)), starts))
            values += sums @ features.values(table, which, phi, z)
            slopes += features.slopes(table, which, scenarios, sums)
            if self._keeps_duals:
                duals.append(table[which, features.width :])
        multipliers = np.vstack(duals) if duals else None
        return Answer(values, slopes, self._deepened(), self._solver.solves - solves, multipliers)

    def costs(self, z: Array, groups: Indices) -> list[float]:
        """The weighted costs of the groups' `solutions`; inf if one has none."""
        totals = []
        for first, stop in zip(self.edges[groups], self.edges[groups + 1], strict=True):
            costs = self.data.cost.at(np.arange(first, stop)) * self.solutions(z, first, stop)
            totals.append(np.nan_to_num(self.data.weights[first:stop] @ costs.sum(1), nan=np.inf))
        return totals

    def solutions(self, z: Array, first: int, stop: int) -> Array:
        """The y of these scenarios, with any integers whole; NaN where there is none."""
        self._move_to(z)
        points = np.full((stop - first, self.data.W.shape[1]), np.nan)
        for chunk in self._chunks(first, stop):
            own = points[chunk.start - first : chunk.stop - first]
            if self.data.integer.any():
                own[:] = [self._whole_solution(s) for s in range(chunk.start, chunk.stop)]
            else:
                self._solved(chunk, self._features.of(chunk, z), own)
        return points

    @cached_property
    def _features(self) -> Features:
        return Features(self.data)

    @cached_property
    def _solver(self) -> Subproblem:
        return Subproblem(self.data)

    @cached_property
    def _elastic(self) -> tuple[Subproblem, Features]:
        data = self.data.elastic()
        return Subproblem(data), Features(data)

    @cached_property
    def _pool(self) -> Pool | None:
        return Pool(self._features, self._share) if self.data.shares_duals else None

    @cached_property
    def _bunches(self) -> Bunches | None:
        fits = Bunches.fit(self._features, self._share)
        return Bunches(self._features, self._share) if fits else None

    def _move_to(self, z: Array) -> None:
        self._violations: list[Violation] = []
        if not np.array_equal(z, self._z):
            self._z = z.copy()
            self._solver.move_to(self._z)
            if self._bunches:
                self._bunches.move_to(self._z)

    def _chunks(self, first: int, stop: int) -> Iterator[slice]:
        """Small ones at the very first, so that the pool soon has bases to start others from."""
        length = sum(self.data.W.shape) + self._features.width + len(self.data.W.rows)
        most = max(1, _CHUNK_ENTRIES // (length + len(self.data.T.rows)))
        while first < stop:
            step = min(most, max(_FIRST_CHUNK, self._solved_count), stop - first)
            yield slice(first, first + step)
            first += step

    def _solved(
        self, chunk: slice, phi: Array, points: Array | None = None
    ) -> tuple[Array, Indices]:
        """A table of dual solutions, and each scenario's optimal row. It fills any `points`."""
        solver, bunches, pool, features = self._solver, self._bunches, self._pool, self._features
        which = bunches.which[chunk] if bunches else np.full(len(phi), -1)
        alone, answers, k, hint = [], [], 0, None
        while (k := bunches.serve(phi, which, k) if bunches else k) < len(phi):
            scenario = chunk.start + k
            if scenario not in solver.bases and pool and len(pool.table):
                hint = pool.bases[pool.best(phi[k : k + 1], self._z)[0]] or hint
            status = solver.solve(scenario, hint)
            hint = solver.bases.get(scenario, hint) if pool else None
            if status == "optimal" or self._recovers(scenario):
                answer = solver.answer()
                if points is not None:
                    points[k] = solver.point[: points.shape[1]]
                if bunches and bunches.has_room and status == "optimal":
                    rows, is_proven = self._priced(chunk, [k], phi, [answer])
                    if is_proven[0]:
                        which[k] = bunches.add(solver, solver.bases[scenario].sides, rows[0])
                if which[k] < 0:
                    alone.append(k)
                    answers.append(answer)
            elif len(self._violations) >= _MOST_VIOLATIONS and points is None:
                break
            k += 1
        self._solved_count += len(phi)
        table = np.zeros((1, features.width + self.data.W.shape[0]))  # for the infeasible ones
        if bunches:
            if points is not None:
                self._fill(points, phi, which, bunches)
            table = np.vstack([table, bunches.table])
        which = which + 1
        if alone:
            rows, is_proven = self._priced(chunk, alone, phi, answers)
            for place in np.flatnonzero(~is_proven):
                rows[place] = self._proven_afresh(chunk, alone[place], phi, points)
            which[alone], table = len(table) + np.arange(len(alone)), np.vstack([table, rows])
        if pool:
            users = np.full(len(table), -1)
            users[which] = np.arange(chunk.start, chunk.stop)
            used = np.flatnonzero(users[1:] >= 0) + 1
            pool.add(table[used], [solver.bases.get(s) for s in users[used].tolist()])
        return table, which

    def _fill(self, points: Array, phi: Array, which: Indices, bunches: Bunches) -> None:
        order = np.argsort(which, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(which[order])) + 1):
            if which[own[0]] >= 0:
                maps, features = bunches.points[which[own[0]]], self._features
                level = maps[:, 0] + maps[:, features.z] @ self._z
                points[own] = level + phi[own] @ maps[:, features.phi].T

    def _priced(
        self, chunk: slice, own: list[int], phi: Array, answers: list[Any]
    ) -> tuple[Array, Array]:
        """The table's rows for the solver's answers, and which of those their multipliers prove."""
        features, unit, scenarios = self._features, self._solver.unit, chunk.start + np.array(own)
        duals, values, widenings = map(np.array, zip(*answers, strict=True))
        duals, each = unit * duals.reshape(len(own), -1), np.arange(len(own))
        rows, errors = features.priced(scenarios, duals, unit * TOLERANCE)
        sizes = np.abs(duals).sum(axis=1) + unit
        gaps = np.abs(features.values(rows, each, phi[own], self._z) - unit * values)
        terms = features.values(np.abs(rows), each, np.abs(phi[own]), np.abs(self._z))
        allowed = _ERROR * terms + sizes * (widenings + _ERROR)
        is_right = (errors <= _ERROR * sizes) & (gaps <= allowed)
        return rows, is_right | (self.data.weights[scenarios] == 0)

    def _proven_afresh(self, chunk: slice, k: int, phi: Array, points: Array | None) -> Array:
        solver, scenario = self._solver, chunk.start + k
        solver.bases.pop(scenario, None)
        if solver.solve_afresh(scenario) != "optimal" and not self._recovers(scenario):
            return np.zeros(self._features.width + self.data.W.shape[0])
        rows, is_proven = self._priced(chunk, [k], phi, [solver.answer()])
        if not is_proven[0]:
            raise self._failure(scenario, "HiGHS's multipliers do not prove its answer")
        if points is not None:
            points[k] = solver.point[: points.shape[1]]
        return rows[0]

    def _recovers(self, scenario: int) -> bool:
        """After a solve with no optimum: note a violation, or else solve again."""
        violation = self._violation(scenario)
        solver = self._solver
        limits = np.abs([solver.lower, solver.upper])[:, self.data.W.shape[1] :]
        size = np.abs(violation.slope) @ np.abs(self._z)
        size += np.abs(violation.multipliers) @ np.nan_to_num(limits.min(axis=0), posinf=0.0)
        allowed = np.clip(_FEASIBLE * size, _LEAST_FEASIBLE, _FEASIBLE) + _ROUNDING * size
        if violation.value > allowed:
            self._violations.append(violation)
            return False
        for widening in (2 * max(violation.value, 0.0), 2 * allowed):
            status = solver.solve_afresh(scenario, widening)
            if status == "unbounded" and not self.data.weights[scenario]:
                status = solver.solve_afresh(scenario, widening, has_cost=False)
            if status == "optimal":
                return True
            if status == "unbounded":
                raise UnboundedScenario(self.data.numbers[scenario], "is unbounded")
        raise self._failure(scenario, f"HiGHS calls it {status}")

    def _violation(self, scenario: int) -> Violation:
        (solver, features), z, own = self._elastic, self._z, np.array([scenario])
        solver.move_to(z)
        if solver.solve(scenario) != "optimal" and solver.solve_afresh(scenario) != "optimal":
            raise self._failure(scenario, "HiGHS cannot tell whether it is feasible")
        table, errors = features.priced(own, solver.answer()[0][None], TOLERANCE)
        if not errors[0] <= _ERROR:
            raise self._failure(scenario, "HiGHS's proof of infeasibility is wrong")
        return self._cut_of(table, scenario)

    def _cut_of(self, row: Array, scenario: int) -> Violation:
        features, z, own = self._elastic[1], self._z, np.array([scenario])
        value = features.values(row, np.zeros(1, int), features.of(own, z), z)[0]
        multipliers = row[:, features.width :]
        slope = -self.data.T.left_product(own, multipliers)[0]
        return Violation(float(value), slope, scenario, multipliers[0])

    def _deepened(self) -> list[Violation]:
        """Each distinct proof of infeasibility, in the scenario where it shows the most."""
        if not self._violations or not self._elastic[0].data.shares_duals:
            return self._violations
        features, z = self._elastic[1], self._z
        distinct = {each.multipliers.round(9).tobytes(): each for each in self._violations}
        _, _, scenarios, multipliers = map(np.array, zip(*distinct.values(), strict=True))
        table = features.priced(scenarios, multipliers, TOLERANCE)[0]
        highest = np.full(len(table), -np.inf)
        step = _CHUNK_ENTRIES // _MOST_VIOLATIONS
        for first in range(0, len(self.data), step):
            chunk = slice(first, first + step)
            values = table[:, features.phi] @ features.of(chunk, z).T
            is_higher = values.max(axis=1) > highest
            scenarios[is_higher] = chunk.start + values.argmax(axis=1)[is_higher]
            highest = np.maximum(highest, values.max(axis=1))
        return list(map(self._cut_of, table[:, None], scenarios.tolist()))

    def _whole_solution(self, scenario: int) -> Array:
        solver, integer = self._solver, self.data.integer
        status = solver.solve_afresh(scenario, 0.0, bool(self.data.weights[scenario]), True)
        if status == "infeasible":
            return np.full(len(integer), np.nan)
        if status != "optimal":
            raise self._failure(scenario, f"HiGHS calls its integer program {status}")
        y = solver.point[: len(integer)]
        return np.where(integer, y.round() + 0.0, y)

    def _failure(self, scenario: int, reason: str) -> ScenarioError:
        advice = "Its numbers may be too large or too far apart; rescale them, or bound x"
        return ScenarioError(self.data.numbers[scenario], f"was not solved: {reason}. {advice}")

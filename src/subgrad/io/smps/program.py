"""The three files as a problem with a `recourse`."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from subgrad.arrays import Array, Indices
from subgrad.decompose.recourse import recourse
from subgrad.decompose.varying import Varying, VaryingMatrix
from subgrad.errors import ModelError
from subgrad.io.errors import DataError, LimitError
from subgrad.io.mps import column_variable, row_constraints
from subgrad.io.smps.core import Core
from subgrad.io.smps.distributions import Discrete
from subgrad.io.smps.stages import read_stages
from subgrad.io.smps.stoch import Stoch
from subgrad.memory import require_memory
from subgrad.methods.linear_program import INFINITE
from subgrad.model.data import whole_number
from subgrad.model.expression import Expression
from subgrad.model.graph import atoms_of
from subgrad.model.objective import Maximize
from subgrad.solve.problem import Problem

File = str | os.PathLike[str]
#: With more than this many, the scenarios must be sampled.
MOST_SCENARIOS = 1_000_000
_COMPRESSED = ("", ".gz", ".bz2", ".xz")
_SUFFIXES = {"time": (".tim", ".time"), "stoch": (".sto", ".stoch", ".stoc")}
# The table of values, its pieces, and what the recourse keeps.
_COPIES = 4


def read_smps(
    core: File,
    time: File | None = None,
    stoch: File | None = None,
    *,
    scenarios: int | None = None,
    seed: int = 0,
    relax: bool = False,
) -> Problem:
    """Read a two-stage stochastic program from SMPS files, which may be compressed.

    Parameters
    ----------
    core : path-like
        The core file, in MPS format.
    time, stoch : path-like, optional
        The other two files; by default the core's name with ``.tim`` and ``.sto``.
    scenarios : int, optional
        Draw this many scenarios at random. Without it all are listed, up to 1,000,000.
    seed : int
        The same seed gives the same sample.
    relax : bool
        Take the integer columns of both stages as continuous.

    Returns
    -------
    Problem
        Its variable is the first stage, with the columns' `names`, and its constraints are as
        those of `read_mps`. ``result.recovered(0)`` has each scenario's second stage.

    Raises
    ------
    ValueError
        If a file is malformed, or has more than two stages, chance constraints or too many
        scenarios. The message names the line and the remedy.
    """
    return TwoStageProgram(core, time, stoch, relax).problem(scenarios, seed)


class Estimate(NamedTuple):
    """A first stage's expected objective, from a sample, with a 95% interval."""

    scenarios: int
    infeasible: int  # the scenarios with no second stage, which make the rest infinite
    mean: float
    lower: float
    upper: float


class TwoStageProgram:
    """The files' content, from which any number of samples may be drawn."""

    def __init__(self, core: File, time: File | None, stoch: File | None, relax: bool) -> None:
        self._core, self._relax = Core(core), relax
        self.files = [Path(time or _beside(core, "time"))]
        self._stages = stages = read_stages(self.files[0], self._core)
        self.files.append(Path(stoch or _beside(core, "stoch")))
        self._stoch = Stoch(self.files[1], self._core, stages.periods)
        self._settle_first_stage()
        core_file, first = self._core.file, np.flatnonzero(~stages.columns)
        self._x = column_variable(core_file, self._core.name, first, relax)
        vectors = self._core.vectors
        self._present = vectors["cost"][first] @ self._x - vectors["objective"][0]

    def problem(self, scenarios: int | None, seed: int) -> Problem:
        core, rows = self._core, np.flatnonzero(~self._stages.rows)
        if scenarios is None:
            future = self._recourse(*self._every_scenario())
        else:
            future = self._recourse(self._sample(scenarios, seed, "scenarios"))
        matrix, names = core.matrix[rows][:, ~self._stages.columns], core.file.rows
        sides = core.vectors["rhs"][rows], core.vectors["range"][rows]
        lower, upper = (core.row_limit(side, rows, *sides) for side in (-1, 1))
        constraints = row_constraints(self._x, matrix, lower, upper, [names[i] for i in rows])
        is_least = core.file.sense > 0
        objective = self._present + future if is_least else Maximize(self._present - future)
        return Problem(objective, constraints)

    def estimate(self, x: Array, scenarios: int, seed: int) -> Estimate:
        """The objective at `x`, on scenarios that are independent of any that `problem` draws."""
        values, sense = self._sample(scenarios, seed, "validate"), self._core.file.sense
        atom: Any = atoms_of([self._recourse(values)])[-1]
        costs = atom.scenario_values(x)
        if infeasible := int(np.count_nonzero(costs == np.inf)):
            return Estimate(len(costs), infeasible, *[sense * np.inf] * 3)
        vectors = self._core.vectors
        present = vectors["cost"][~self._stages.columns] @ x - vectors["objective"][0]
        mean, error = present + sense * costs.mean(), costs.std(ddof=1) / np.sqrt(len(costs))
        reach = special.stdtrit(len(costs) - 1, 0.975) * error
        return Estimate(len(costs), 0, float(mean), float(mean - reach), float(mean + reach))

    def _settle_first_stage(self) -> None:
        """A tree's first scenario may give the first stage's numbers, which all then share."""
        core, stoch = self._core, self._stoch
        for k, (kind, index, column) in enumerate(stoch.places):
            is_of_row = kind in ("entry", "rhs", "range")
            stage = self._stages.rows if is_of_row else self._stages.columns
            if kind != "objective" and stage[index]:
                continue
            value = stoch.owners[k].constant(k)
            if value is None or (kind == "entry" and self._stages.columns[column]):
                raise stoch.lines[k].error(
                    "this number belongs to the first stage, which is decided before anything "
                    "random is known; move its row or column to the second stage"
                )
            if kind == "entry":
                core.matrix = core.matrix.tolil()
                core.matrix[index, column] = value
            else:
                core.vectors[kind][index] = value
        core.matrix = core.matrix.tocsr()

    def _every_scenario(self) -> tuple[Array, Array]:
        advice, count = "; sample some with scenarios=N, or --scenarios N", 1
        sources = [each for each in self._stoch.sources if isinstance(each, Discrete)]
        for source in self._stoch.sources:
            if not isinstance(source, Discrete):
                raise source.line.error(f"a continuous distribution cannot be listed{advice}")
            if (count := count * len(source.table)) > MOST_SCENARIOS:
                reason = f"from here on there are more than {MOST_SCENARIOS:,} scenarios{advice}"
                raise LimitError(str(source.line.error(reason)))
        values, probabilities, period = self._table(count), np.ones(count), count
        for source in sources:
            period //= len(source.table)
            outcomes = np.arange(count) // period % len(source.table)
            values[:, source.places] = source.table[outcomes]
            probabilities *= source.probabilities[outcomes]
        return values, probabilities

    def _sample(self, count: int, seed: int, purpose: str) -> Array:
        is_fresh = purpose == "validate"
        count = whole_number(count, purpose, least=1 + is_fresh)
        stream = np.random.SeedSequence(whole_number(seed, "seed", least=0), spawn_key=[is_fresh])
        rng, values = np.random.default_rng(stream), self._table(count)
        for source in self._stoch.sources:
            values[:, source.places] = source.draw(rng, count)
        return values

    def _table(self, count: int) -> Array:
        width = len(self._stoch.places)
        purpose, advice = f"holding {count:,} scenarios", "sample fewer with scenarios=N"
        require_memory(8.0 * _COPIES * count * (width + 1), purpose, advice)
        return np.empty((count, width))

    def _recourse(self, values: Array, probabilities: Array | None = None) -> Expression:
        """The second stage, given a row of the random places' values for each scenario."""
        core, stages, count = self._core, self._stages, len(values)
        rows, columns = np.flatnonzero(stages.rows), np.flatnonzero(stages.columns)
        cost, lower, upper, rhs, ranges = (
            self._vector(values, kind, rows if kind in ("rhs", "range") else columns)
            for kind in ("cost", "lower", "upper", "rhs", "range")
        )
        if core.file.sense < 0:
            cost = Varying(-cost.base, cost.places, -cost.values)
        low, high = (self._row_limits(side, rows, rhs, ranges) for side in (-1, 1))
        W, T = (self._matrix(values, rows, part) for part in (stages.columns, ~stages.columns))
        if probabilities is None:
            probabilities = np.full(count, 1 / count)
        integer, name = core.file.data.integer[columns] & (not self._relax), Path(core.name).name
        try:
            return recourse(
                self._x, cost, W, T, low, high, lower, upper, probabilities, integer, name
            )
        except ModelError as error:
            raise DataError(f"{core.name}: {error}") from None

    def _vector(self, values: Array, kind: str, kept: Indices) -> Varying:
        is_kept = np.zeros(len(self._core.vectors[kind]), bool)
        is_kept[kept] = True
        places = self._stoch.places
        found = [k for k, each in enumerate(places) if each.kind == kind and is_kept[each.position]]
        own, varying = (
            np.searchsorted(kept, [places[k].position for k in found]),
            values.take(found, 1),
        )
        if kind != "cost":
            varying[varying >= INFINITE], varying[varying <= -INFINITE] = np.inf, -np.inf
        return Varying(self._core.vectors[kind][kept], own, varying)

    def _row_limits(self, side: int, rows: Indices, rhs: Varying, ranges: Varying) -> Varying:
        base = self._core.row_limit(side, rows, rhs.base, ranges.base)
        places, parts = np.union1d(rhs.places, ranges.places), []
        for each in (rhs, ranges):
            parts.append(part := each.base[places])
            if each.places.size:
                parts[-1] = part = np.tile(part, (len(each.values), 1))
                part[:, np.searchsorted(places, each.places)] = each.values
        limits = np.atleast_2d(self._core.row_limit(side, rows[places], *parts))
        varies = (limits != base[places]).any(axis=0)
        return Varying(base, places[varies], limits.compress(varies, 1))

    def _matrix(self, values: Array, rows: Indices, is_kept: Any) -> Any:
        base, places = self._core.matrix[rows][:, is_kept], self._stoch.places
        found = [
            k
            for k, (kind, row, column) in enumerate(places)
            if kind == "entry" and self._stages.rows[row] and is_kept[column]
        ]
        if not found:
            return base
        own_rows = np.searchsorted(rows, [places[k].position for k in found])
        own_columns = (np.cumsum(is_kept) - 1)[[places[k].column for k in found]]
        return VaryingMatrix.of_entries(base, own_rows, own_columns, values.take(found, 1))


def _beside(core: File, kind: str) -> Path:
    """The time or stoch file that has the core's name."""
    stem = os.path.splitext(re.sub(r"\.(gz|bz2|xz)$", "", os.fspath(core)))[0]
    suffixes = [case(each) for case in (str.lower, str.upper) for each in _SUFFIXES[kind]]
    candidates = [Path(stem + suffix + packing) for suffix in suffixes for packing in _COMPRESSED]
    if found := next((each for each in candidates if each.is_file()), None):
        return found
    others = sorted(each.name for each in candidates[0].parent.glob(f"*{_SUFFIXES[kind][0]}*"))
    raise DataError(
        f"There is no {candidates[0]}; name the {kind} file with {kind}= or --{kind}."
        + (f" The folder has {', '.join(others[:6])}{', ...' * (len(others) > 6)}." * bool(others))
    )

"""The master problem with the atoms kept exact (as in Parshakova, Zhang and Boyd 2023).

Only the oracles get cuts. Each of their outputs becomes a variable r that is held above its cuts,
and the structured engines solve

    minimise f₀(y, r) + |B⁻¹P(y − x)|² / 2t    subject to the constraints and the cuts,

where Py are the oracles' arguments, or the variables that they see. The model is nondecreasing in
each r, so this is a relaxation. For a proof the proximal term gives way to the certificate's box.

Those engines overlook a slope of 1e-12. So along the *bare* variables, which no atom sees, the
aggregate slope is worked out here from the cuts, and judged as the compiled master's is.
"""

import math

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.methods.bundle import loop
from subgrad.methods.bundle.certificate import CANCELLED, certify, radii
from subgrad.methods.bundle.cuts import Cuts
from subgrad.methods.bundle.layout import RowLayout
from subgrad.methods.bundle.masters.cancelling import refined
from subgrad.methods.bundle.masters.interface import Master, Proven
from subgrad.methods.bundle.masters.relaxation import CutRows, Relaxation, Relaxed
from subgrad.methods.bundle.metrics.base import Metric
from subgrad.methods.bundle.metrics.coordinates import Coordinates, Root
from subgrad.methods.bundle.metrics.diagonal import fix_scales
from subgrad.methods.bundle.outputs import linear_part
from subgrad.methods.bundle.pairs import measure_pair
from subgrad.methods.bundle.penalty import penalty
from subgrad.methods.engine import Settings
from subgrad.methods.status import Status
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.curvature import Curvature
from subgrad.model.graph import atoms_of
from subgrad.model.model import Model

_ACCURACY, _BEST_ACCURACY = 0.02, 1e-10  # of the tolerance, and of the objective
_FIRST_DECREASE = 0.3  # of the objective, that the first step aims at
_WIDE_STEP = 0.3  # of the box: a step so long shows that the box may hold nothing lower
_IDLE_BOX = 1e-3  # of the tolerance: a box whose multipliers are worth less may be taken away
_ACTIVE_SHARE = 1e-5  # of its row's multipliers; an interior-point method leaves none at 0
_MARGIN_GROWTH, _SLIGHT_VIOLATION = 4.0, 1e-7  # of a feasibility cut's size
# It gives way to the compiled master after so many calls, or with so many dense active cuts beside
# two for each output. Both grow with the number of rows that it holds exactly.
_LEAST_CALLS, _CALLS_PER_ROW = 40, 10
_LEAST_ACTIVE, _MOST_ACTIVE = 15, 120
_BOUND_SPACING = 1.5  # in calls, since a bound costs as much as a step
_MOST_ENTRIES = 3  # steps into the atoms' domains


class ConicMaster(Master):
    is_exact = True

    def __init__(self, model: Model, layout: RowLayout, settings: Settings) -> None:
        super().__init__(model, layout, settings)
        assert layout.separate is not None
        self._outputs, n = layout.separate.outputs, model.variable.size
        self._space = Coordinates(self._outputs.arguments)
        rank = len(self._space.metric.secant.moves)
        self._relaxation = Relaxation(model, list(self._outputs.atoms), rank, settings)
        self._linear = linear_part(model.expressions, n)
        held = [e for atom in model.atoms if not isinstance(atom, Oracle) for e in atom.args]
        self._is_bare = np.bincount(linear_part(held, n).indices, minlength=n) == 0
        self._held = sum(e.size for e in held) + layout.linear_rows_count + layout.separate.count
        self.open_variables = int(self._is_bare[self._space.seen].sum())
        self._steepness = np.zeros(n)  # of the objective at the latest trial
        self._margin = self._excess = 0.0  # within the feasibility cuts; the last step's beyond
        self._entries, self._is_entering = 0, False
        self._tried_at, self._shown_at, self._proofs = -1, -1, 0
        seen = model.variable.lower[self._space.seen], model.variable.upper[self._space.seen]
        self._is_enclosed = bool(model.constraints or np.isfinite(seen).all())
        self._arrays: dict[Atom, Array] = {}
        self._proven_arrays: dict[Atom, Array] = {}

    def metric(self, cuts: Cuts) -> Metric:
        return self._space.metric

    def attach(self, state: loop.State) -> None:
        self.state, state.solution.priced_at = state, -2  # it keeps no values of the cuts

    def enter_domain(self) -> bool:
        self._entries += 1
        self._is_entering = self._entries <= _MOST_ENTRIES
        return self._is_entering

    def begin(self) -> None:
        self.observe()

    def measure_by(self, widths: Array) -> None:
        if not len(self._space.metric.basis):
            fix_scales(self._space.metric, widths[self._space.seen])

    def restart(self, max_condition: float) -> None:
        state = self.state
        state.solution.terms = len(state.rows.centre.terms)
        square, fun = self._space.squared_norm(self._gradient()), abs(state.rows.centre.objective)
        decrease = state.reach * math.sqrt(square) or _FIRST_DECREASE * fun
        state.proximal.start(decrease / square if 0.0 < square < math.inf and decrease else 1.0)

    def observe(self) -> None:
        state, metric = self.state, self._space.metric
        self._steepness = np.abs(np.nan_to_num(self._gradient(), posinf=0.0, neginf=0.0))
        cuts, totals = state.cuts, state.rows.multiplier[: state.rows.first_taped]
        weights = cuts.multiplier[: cuts.count] * (cuts.row[: cuts.count] < len(totals))
        _, slopes, _ = self._outputs.cuts(sparse.eye_array(len(totals), format="csr"))
        metric.asymmetry = measure_pair(cuts, state.goal.certificate.rounding)
        metric.secant_change[:] = self._space.slope(cuts.slope)
        metric.move[:] = self._space.matrix @ state.rows.move
        metric.change[:] = self._space.slope(totals @ slopes - weights @ cuts.sparse_slopes())

    def solve(self) -> int:
        state, rows, solution, goal = (
            self.state,
            self.state.rows,
            self.state.solution,
            self.state.goal,
        )
        self.arrays(of_proof=True)
        # One third item for all of an oracle's outputs needs one multiplier for all.
        answers = self._outputs.evaluator.answers
        if any(atom.shape and answers[atom].extra is not None for atom in self._outputs.atoms):
            return loop.FAILED
        self._set_accuracy()
        found, root = self._step()
        if found.status is Status.INFEASIBLE:
            self._take(found, found.pushes, has_objective=False)
            return loop.RAY if self._is_conflict_sure(found) else loop.FAILED
        if found.status is not Status.OPTIMAL:
            return loop.FAILED
        is_cancelled = np.abs(found.x) <= _BEST_ACCURACY * np.abs(rows.centre.x)
        solution.step[:], solution.is_ready = found.x * ~is_cancelled - rows.centre.x, True
        self._price_cuts()
        if not solution.terms:
            return loop.RESUME
        solution.predicted = rows.centre.objective - found.value
        solution.due = float(np.sum((distance := root.times(solution.step)) ** 2))
        slope = found.pushes - root.transposed_times(distance)
        self._take(found, slope)
        self._certify(solution.predicted + float(slope @ solution.step), is_estimate=True)
        gain = solution.predicted + penalty(rows, rows.centre, solution.slack)
        if self._is_too_costly() or found.error > max(abs(gain), goal.tolerance or math.inf):
            solution.is_ready = False
            return loop.FAILED
        is_wide = (np.abs(solution.step) > _WIDE_STEP * radii(rows))[self._space.seen].any()
        is_due = gain < goal.tolerance and (is_wide or state.lengthenings)
        is_due = state.steps > self._tried_at + 2 if goal.is_probing else is_due
        if is_due and not rows.centre.excess and self._tried_at < state.steps:
            self._tried_at = state.steps
            if goal.is_probing or self._prove():
                self.seek_bound()
        return loop.RESUME

    def raise_bound(self) -> Proven | None:
        state, rows = self.state, self.state.rows
        is_wanted = self._is_enclosed and not state.goal.is_probing
        if is_wanted and state.cuts.now >= state.bound_due:
            state.goal.lower_bound = max(state.goal.lower_bound, self._least()[1] + rows.constant)
            state.bound_due = _BOUND_SPACING * state.cuts.now
        state.bound_due = state.bound_due if is_wanted else math.inf
        state.solution.is_ready = True  # its step still stands
        return None

    def shown_bound(self, is_final: bool) -> float:
        is_wanted = self._is_enclosed and (is_final or self._shown_at < self.state.steps)
        self._shown_at = self.state.steps
        with self._relaxation.unchanged():
            return self._least()[1] + self.state.rows.constant if is_wanted else -math.inf

    def seek_bound(self) -> None:
        """If the bound closes the gap, its multipliers become the certificate."""
        rows, goal = self.state.rows, self.state.goal
        found, bound = self._least()
        goal.lower_bound = max(goal.lower_bound, bound + rows.constant)
        if (gap := rows.centre.objective - bound) <= goal.tolerance:
            self._take(found, found.pushes)
            self._certify(gap, is_estimate=False)
            certificate = goal.certificate
            certificate.near = certificate.far = max(gap, 0.0) + certificate.noise

    def _least(self) -> tuple[Relaxed, float]:
        """The model's minimum within the bounds, and what is proven of it."""
        found = self._solve((self.state.rows.lower, self.state.rows.upper))
        if found.status is not Status.OPTIMAL or found.lower_bound == -math.inf:
            return found, -math.inf
        found = self._refined(found)
        is_sloping = self._is_sloping(*self._bare_slope(found, has_objective=True))
        return found, -math.inf if is_sloping else found.lower_bound

    def arrays(self, of_proof: bool) -> dict[Atom, Array]:
        if self._proofs != self.state.goal.proof.kept:
            self._proofs, self._proven_arrays = self.state.goal.proof.kept, self._arrays
        return self._proven_arrays if of_proof else self._arrays

    def leaves_slope(self) -> bool:
        aggregate = self.state.solution.aggregate
        return self._is_sloping(aggregate.slope, aggregate.bulk)

    def _step(self) -> tuple[Relaxed, Root]:
        state, rows = self.state, self.state.rows
        if rows.last_cut[rows.domain] == state.cuts.now:  # the master's own error may be to blame
            self._margin += _MARGIN_GROWTH * min(self._excess, _SLIGHT_VIOLATION)
        root, limits = self._space.root(state.proximal.t), (rows.lower, rows.upper)
        has_objective, self._is_entering = bool(state.solution.terms or self._is_entering), False
        found = self._solve(limits, root, has_objective, self._margin)
        if found.status is Status.INFEASIBLE and self._margin:
            self._margin = 0.0
            found = self._solve(limits, root, has_objective)
        return found, root

    def _prove(self) -> bool:
        """Certify the centre within the box. True if the box then hardly binds."""
        rows, goal = self.state.rows, self.state.goal
        radius, seen = np.full(len(rows.move), np.inf), self._space.seen
        radius[seen] = radii(rows)[seen]
        lower = np.maximum(rows.lower, rows.centre.x - radius)
        upper = np.minimum(rows.upper, rows.centre.x + radius)
        found = self._solve((lower, upper))
        if found.status is not Status.OPTIMAL:
            return False
        near = rows.centre.objective - found.value + found.error
        self._take(found, found.pushes)
        self._certify(near, is_estimate=False)
        goal.certificate.near = max(near, 0.0) + goal.certificate.noise
        goal.certificate.far = max(goal.certificate.far, math.nextafter(goal.tolerance, math.inf))
        is_boxed = np.where(found.pushes > 0.0, lower > rows.lower, upper < rows.upper)
        pull = float(np.abs(found.pushes[is_boxed]) @ radius[is_boxed])
        return near <= goal.tolerance and pull <= _IDLE_BOX * goal.tolerance

    def _solve(
        self,
        limits: tuple[Array, Array],
        root: Root | None = None,
        has_objective: bool = True,
        margin: float = 0.0,
    ) -> Relaxed:
        cuts, rows, count = self.state.cuts, self.state.rows, self.state.rows.first_taped
        row, slopes, x = cuts.row[: cuts.count], cuts.sparse_slopes(), rows.centre.x
        own = np.flatnonzero(row < count)
        levels = cuts.level[: cuts.count] + margin * cuts.size[: cuts.count] * (row == rows.domain)
        levels[own] += rows.centre.terms[row[own]]
        outputs = np.full(count, -np.inf)
        np.maximum.at(outputs, row[own], levels[own])
        above = sparse.csr_array((np.ones(len(own)), (own, row[own])), (cuts.count, count))
        matrix = sparse.hstack([slopes, -above], format="csr")
        held = CutRows(matrix, levels - slopes @ x, np.nan_to_num(outputs, neginf=0.0))
        return self._relaxation.solve(x, held, limits, root, has_objective)

    def _set_accuracy(self) -> None:
        tol, tolerance = self.settings.tol, self.state.goal.tolerance
        fun = abs(self.state.rows.centre.objective) if self.state.solution.terms else 0.0
        self._relaxation.unit = unit = max(fun, tolerance / tol) or 1.0
        self._relaxation.tol = max(_ACCURACY * (tolerance / unit or tol), min(_BEST_ACCURACY, tol))

    def _price_cuts(self) -> None:
        """Evaluate each output's model at the step, and see how far it fails a feasibility cut."""
        cuts, solution = self.state.cuts, self.state.solution
        values, row = cuts.values_at(solution.step), cuts.row[: cuts.count]
        is_domain = row == cuts.rows.domain
        solution.model[:] = -np.inf
        np.maximum.at(solution.model, row[~is_domain], values[~is_domain])
        self._excess = (values[is_domain] / cuts.size[: cuts.count][is_domain]).max(initial=0.0)

    def _take(self, found: Relaxed, slope: Array, has_objective: bool = True) -> None:
        """Make these the multipliers. `slope` is the aggregate's where an atom sees a variable."""
        cuts, rows, aggregate = self.state.cuts, self.state.rows, self.state.solution.aggregate
        row, self._arrays = cuts.row[: cuts.count], found.arrays
        rows.multiplier[:] = np.bincount(row, found.weights, len(rows.group))
        rows.multiplier[rows.first_taped] = has_objective
        rows.multiplier[self.layout.model_order] = found.multipliers
        cuts.multiplier[: cuts.count] = found.weights
        cuts.is_active[: cuts.count] = found.weights > _ACTIVE_SHARE * rows.multiplier[row]
        cuts.last_used[: cuts.count][cuts.is_active[: cuts.count] > 0] = cuts.now
        own, bulk = self._bare_slope(found, has_objective)
        aggregate.slope[:] = np.where(self._is_bare, own, slope)
        aggregate.bulk[:] = bulk + ~self._is_bare * (self._steepness + 4.0 * np.abs(slope))
        aggregate.steepest[:] = aggregate.bulk

    def _certify(self, error: float, is_estimate: bool) -> None:
        cuts, aggregate, goal = self.state.cuts, self.state.solution.aggregate, self.state.goal
        aggregate.error = error + float(cuts.multiplier[: cuts.count] @ cuts.level[: cuts.count])
        aggregate.size = abs(self.state.rows.centre.objective)
        certify(goal.certificate, aggregate)
        goal.certificate.anywhere, goal.certificate.is_estimate = math.inf, is_estimate

    def _bare_slope(self, found: Relaxed, has_objective: bool) -> tuple[Array, Array]:
        """The aggregate slope without the atoms' part, and the size of its terms."""
        slopes, by_row = (
            self.state.cuts.sparse_slopes(),
            np.append(has_objective, found.multipliers),
        )
        slope = found.weights @ slopes + by_row @ self._linear
        return slope, found.weights @ abs(slopes) + np.abs(by_row) @ abs(self._linear)

    def _is_sloping(self, slope: Array, bulk: Array) -> bool:
        rows = self.state.rows
        is_open = self._is_bare & np.isinf(np.where(slope > 0.0, rows.lower, rows.upper))
        return bool((np.abs(slope) > CANCELLED * bulk)[is_open].any())

    def _refined(self, found: Relaxed) -> Relaxed:
        cuts, rows = self.state.cuts, self.state.rows
        slopes = sparse.vstack([cuts.sparse_slopes(), self._linear[1:]], format="csr")
        groups = np.append(rows.group[cuts.row[: cuts.count]], np.full(len(found.multipliers), -1))
        is_open = self._is_bare & (np.isinf(rows.lower) | np.isinf(rows.upper))
        weights = np.append(found.weights, found.multipliers)
        weights = refined(slopes, weights, groups, self._linear[[0]].toarray()[0], is_open)
        return found._replace(weights=weights[: cuts.count], multipliers=weights[cuts.count :])

    def _is_conflict_sure(self, found: Relaxed) -> bool:
        """Among cuts and linear rows alone, the compiled master tells a conflict more finely."""
        weights = self.model.per_constraint(np.abs(found.multipliers))
        for constraint, own in zip(self.model.constraints, weights, strict=True):
            atoms = atoms_of([constraint.expression])
            is_curved = (
                not isinstance(a, Oracle) and a.curvature is not Curvature.AFFINE for a in atoms
            )
            if own.any() and any(is_curved):
                return True
        return not found.weights.any()

    def _is_too_costly(self) -> bool:
        cuts, most = self.state.cuts, min(_LEAST_ACTIVE + self._held, _MOST_ACTIVE)
        lengths = np.diff(cuts.start[: cuts.count + 1])[cuts.is_active[: cuts.count] > 0]
        is_dense = lengths.sum() > most * len(self._space.seen)
        is_crowded = is_dense and len(lengths) > most + 2 * cuts.rows.first_taped
        return bool(is_crowded or cuts.now > _LEAST_CALLS + _CALLS_PER_ROW * self._held)

    def _gradient(self) -> Array:
        """Of the objective at the latest trial."""
        evaluator = self._outputs.evaluator
        evaluator.weights[0] = 1.0
        evaluator.backward()
        evaluator.weights[0] = 0.0
        return evaluator.gradient

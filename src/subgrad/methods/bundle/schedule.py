"""Which oracles are called at a trial and how accurately, and the cuts that need Python."""

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import OracleError
from subgrad.evaluate.evaluator import Evaluator
from subgrad.methods.bundle import cutting, loop
from subgrad.methods.bundle.accuracy import Accuracy, constraint_weights
from subgrad.methods.bundle.aggregation import Extras, Recovery, reserve
from subgrad.methods.bundle.certificate import Proof
from subgrad.methods.bundle.cuts import Cuts
from subgrad.methods.bundle.cutting import CUTS_AT_ONCE, Cutter, Tape
from subgrad.methods.bundle.layout import Holdings, RowLayout
from subgrad.methods.bundle.masters.base import Solution
from subgrad.methods.bundle.masters.interface import Master
from subgrad.methods.bundle.options import BundleOptions
from subgrad.methods.bundle.outputs import each_rank, feasibility_cuts
from subgrad.methods.bundle.partial import PartialRounds
from subgrad.methods.bundle.proximal import Proximal
from subgrad.methods.bundle.rows import RowTable, measure_trial, sum_terms
from subgrad.methods.bundle.stopping import LEAST_SLACK, Goal, Patience
from subgrad.methods.engine import Settings
from subgrad.model.atoms.base import Atom, HostAtom
from subgrad.model.atoms.eigenvalue import LambdaMax
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.graph import atoms_of
from subgrad.model.model import Model


class Schedule:
    """The compiled `state` of a run, with the evaluators that feed it."""

    def __init__(
        self, model: Model, x: Array, settings: Settings, options: BundleOptions, kind: type[Master]
    ) -> None:
        holds = Holdings(kind.is_exact, kind.holds_separable, kind.dense_limit)
        self.layout = layout = RowLayout(model, options.max_cuts, holds)
        self._variable = variable = model.variable
        self.evaluator = Evaluator(variable, layout.curved, settings.executor, layout.is_exact)
        rows = RowTable(x, layout.group, layout.scale, layout.terms)
        rows.tol, rows.constant = settings.tol, model.objective.offset[0]
        rows.lower, rows.upper = map(np.ascontiguousarray, (variable.lower, variable.upper))
        rows.first_taped, rows.first_constraint = layout.firsts[:2]
        rows.first_affine, rows.first_linear = layout.firsts[2:]
        rows.first_summed = rows.first_taped * layout.is_exact
        for first, e in zip(
            layout.starts, layout.curved[: layout.first_affine_expression], strict=False
        ):
            rows.largest_size[first : first + e.size] = np.abs(e.offset)
            if not any(isinstance(atom, Oracle) for atom in atoms_of([e])):
                rows.excused[first : first + e.size] = np.inf  # atoms are convex
        taped_terms = layout.terms - rows.first_taped
        capacity = options.capacity(len(x), taped_terms, rows.domain - rows.first_taped)
        if layout.separate:
            layout.separate.outputs.attach(self.evaluator)
            capacity = options.max_cuts or capacity + layout.separate.capacity
        self.master = master = kind(model, layout, settings)
        cuts, rows.separable = Cuts(rows, capacity), layout.separable
        solution = Solution(cuts, Proximal(master.metric(cuts)), layout.is_exact)
        solution.slack = LEAST_SLACK * settings.tol
        curved = Tape(self.evaluator)
        linear = Tape(Evaluator(variable, layout.linear)) if layout.linear else curved
        patience = Patience(0 if layout.is_exact else min(len(x), capacity))
        goal = Goal(Proof(rows), master.open_variables)
        self.state = state = loop.State(Cutter(solution, curved, linear), goal, patience)
        master.attach(state)
        state.target = -np.inf if settings.target is None else settings.target
        sizes = [*np.diff(layout.starts[: taped_terms + 1]), rows.domain - rows.first_constraint]
        state.headroom = int(np.minimum(sizes, CUTS_AT_ONCE).sum())
        state.headroom_entries = state.headroom * len(x)
        reserve(state)
        self.recovery, self._accuracy = Recovery(state), Accuracy(self.evaluator)
        self._is_asking_again = False
        self.origins: dict[int, Atom] = {}  # the oracle of each feasibility cut, by its serial
        self.is_outside = False  # an oracle has found the trial outside its domain
        self._has_overflowed = False
        self.has_errors = False  # some answer has had one
        taped = atoms_of(layout.curved[:-1]) if layout.separate else model.atoms
        self._recovered = [atom for atom in taped if isinstance(atom, Oracle | LambdaMax)]
        # Python holds the derivative of a host atom with several outputs.
        self._needs_python = any(isinstance(atom, HostAtom) and atom.shape for atom in model.atoms)
        self._needs_python |= bool(layout.separate or self.evaluator.inexact or model.has_matrices)
        self._partial: PartialRounds | None = None
        if layout.separate and not layout.is_exact:
            partial = PartialRounds(layout.separate, set(taped))
            self._partial = partial if partial.is_of_use else None
        self._margin = np.inf
        self.is_partial = False  # the latest round has cuts, and a proof that the trial is too high
        self._trial, self._taped = rows.trial.x, slice(rows.first_taped, rows.first_linear)

    def step(self) -> int:
        """Evaluate the trial, judge it and propose the next."""
        state, separate = self.state, self.layout.separate
        self._call_oracles(self._null_margin() if self._partial else np.inf)
        if not self._needs_python:
            return loop.step(state)
        is_finite = self._measure()
        if is_finite or self.is_outside or self.is_partial:
            is_finite = self.cut_chosen() and not self.is_outside
        is_inexact = bool(self.evaluator.inexact) and not self.is_partial
        self._is_asking_again = is_inexact and self._is_too_rough(is_finite)
        if self._is_asking_again:
            state.steps, state.proximal.metric.change[:] = state.steps + 1, 0.0
            return loop.EVALUATE if loop.make_room(state) else loop.CROWDED
        if is_finite:
            self.master.observe()
        event = loop.judge(state, is_finite)
        if separate and event == loop.RESUME and not self.layout.is_exact:
            separate.merge_if_costly(self.recovery, state)
        return loop.go_on(state, event)

    def evaluate(self, ceiling: float = np.inf) -> bool:
        """Evaluate the trial and no more. False if a value is not finite, or not known.

        Calls may stop, and the round be `is_partial`, once the objective must exceed the `ceiling`.
        For that, `solution.model` must hold the terms' models at the trial.
        """
        rows, margin = self.state.rows, np.inf
        if self._partial and ceiling < np.inf:
            margin = ceiling - rows.constant - float(self._models().sum())
        self._call_oracles(margin if margin > 0.0 else np.inf)
        is_first = not (self.state.solution.terms or self.layout.is_exact)
        if self.layout.separate and is_first and self.evaluator.answers:
            self.layout.separate.keep_together()
        return self._measure()

    def aim(self, move: Array | float) -> None:
        """Put the trial at the centre plus `move`, or as near as the bounds allow."""
        self.state.solution.step[:] = move
        loop.place_trial(self.state.rows, self.state.solution, 1.0)
        cutting.evaluate_linear(self.state.cutter)

    def cut_chosen(self) -> bool:
        """Cut the trial with all that the oracles said there. False if a slope is not finite."""
        state, cutter, separate = self.state, self.state.cutter, self.layout.separate
        cutting.choose_rows(cutter)
        if not self._needs_python:
            return cutting.cut_chosen(cutter)
        self.cut_domain()
        chosen, earlier = cutter.chosen[: cutter.count].tolist(), dict[int, tuple[float, bytes]]()
        for rank in each_rank(self.evaluator):
            if not rank:
                state.error = self._error()
            if separate and not separate.cut(self.recovery, separate.wanted(state, rank), state):
                return False
            if not all(self._cut(row, earlier) for row in chosen):
                return False
        return True

    def cut_domain(self) -> None:
        state = self.state
        found = feasibility_cuts(self.evaluator, self._variable) if self.is_outside else ()
        for atom, violation, slope in found:
            self.origins[state.cuts.made] = atom
            self.recovery.add_cut(state.rows.domain, violation, slope, {})

    def cut(self, row: int) -> bool:
        """Cut one row at the trial, with the oracles' highest cuts."""
        next(each_rank(self.evaluator))
        if row >= self.state.rows.first_taped:
            return self._cut(row, {})
        assert self.layout.separate is not None
        return self.layout.separate.cut(self.recovery, np.array([row]), self.state)

    def _cut(self, row: int, earlier: dict[int, tuple[float, bytes]]) -> bool:
        """Cut a row as it is on the tape, unless that gives its `earlier` cut again."""
        rows = self.state.rows
        is_linear = row >= rows.first_linear
        evaluator = self.state.cutter.linear.evaluator if is_linear else self.evaluator
        position = row - (rows.first_linear if is_linear else rows.first_taped)
        evaluator.weights[position] = 1.0
        evaluator.backward()
        evaluator.weights[position] = 0.0
        value, slope = evaluator.rows[position], evaluator.gradient
        is_copy, earlier[row] = earlier.get(row) == (cut := (value, slope.tobytes())), cut
        return is_copy or self.recovery.add_cut(
            row, value, slope, {} if is_linear else self._extras()
        )

    def _null_margin(self) -> float:
        """By how much the terms must exceed their models for a round to stop."""
        state = self.state
        is_plain = state.share == 1.0 and not (state.is_scouting or self._is_asking_again)
        # A probe is made for its cuts, and the secant metric needs every slope.
        if not is_plain or state.goal.is_probing or state.proximal.metric.secant.is_on:
            return np.inf
        return max(loop.expected_decrease(state), state.goal.tolerance)

    def _call_oracles(self, margin: float) -> None:
        cuts, evaluator, separate = self.state.cuts, self.evaluator, self.layout.separate
        if evaluator.inexact and self.state.solution.terms and not self._is_asking_again:
            self._request_accuracy()
        cuts.now += 1
        evaluator.x[:] = self._trial
        self._has_overflowed = False
        self._margin = np.inf if self.is_outside else margin
        if separate:
            separate.is_skipped = None
        try:
            if self._partial and self._margin < np.inf:
                self._partial.forward(self._models()[: cuts.rows.first_taped], margin)
            else:
                evaluator.forward()
        except OracleError as error:
            # This is how `math` says inf, and a long step must not cost the run.
            if not isinstance(error.__cause__, OverflowError) or cuts.now == 1:
                raise
            evaluator.rows[:], self._has_overflowed = np.inf, True
        if not self._needs_python:
            for answer in evaluator.answers.values():
                self._needs_python |= answer.extra is not None or len(answer.cuts) > 0

    def _request_accuracy(self) -> None:
        state, rows = self.state, self.state.rows
        predicted = max(state.predicted, state.goal.tolerance)
        own, allowed = slice(rows.first_constraint, rows.first_linear), rows.tol * rows.unit
        weights = [
            rows.multiplier[rows.first_taped : rows.first_constraint],
            constraint_weights(rows.price[own], rows.centre.values[own], allowed[own], predicted),
            np.ones(int(rows.first_taped > rows.first_summed)),
        ]
        self._accuracy.request(np.concatenate(weights), predicted)

    def _is_too_rough(self, is_finite: bool) -> bool:
        """Whether the errors hide the trial's worth, and tighter requests have been made."""
        state, error = self.state, self.state.error
        if self.is_outside or self._has_overflowed or state.is_scouting:
            return False
        if not is_finite:  # an atom may overflow at the upper estimates alone
            self.evaluator.replay(0)
            error = np.inf if np.isfinite(self._values()).all() else 0.0
        elif not loop.is_uninformed(state):
            return False
        return error > 0.0 and self._accuracy.tighten(error, loop.expected_decrease(state))

    def _measure(self) -> bool:
        rows, answers = self.state.rows, self.evaluator.answers.values()
        rows.trial.values[: rows.first_linear] = np.inf if self._has_overflowed else self._values()
        self.is_outside = not self._has_overflowed and any(each.is_outside for each in answers)
        is_finite = measure_trial(rows) and not self.is_outside
        rows.trial.values[rows.domain] = 0.0 if is_finite else np.inf
        is_open = self._margin < np.inf and not (
            is_finite or self.is_outside or self._has_overflowed
        )
        self.is_partial = is_open and self._bound_from_below()
        return is_finite

    def _models(self) -> Array:
        return self.state.rows.centre.terms + self.state.solution.model

    def _bound_from_below(self) -> bool:
        """Make the trial's objective the least that the answers allow. True if that is too high."""
        rows, separate = self.state.rows, self.layout.separate
        assert separate is not None
        if not np.isfinite(rows.trial.values[rows.first_taped : rows.first_linear]).all():
            return False
        self.evaluator.replay(0)
        lowest, models = separate.values(), self._models()[: separate.count]
        if separate.is_skipped is not None:
            lowest[separate.is_skipped] = models[separate.is_skipped]
        gain = np.sum(np.maximum(lowest, models) - models)
        rows.trial.terms[: separate.count] = np.maximum(lowest, models)
        sum_terms(rows)
        return bool(self._margin * (1.0 - 1e-9) <= gain < np.inf)

    def _values(self) -> Array:
        """Of the curved rows, as they are on the tape."""
        taped = self.evaluator.rows[: self._taped.stop - self._taped.start]
        return np.append(self.layout.separate.values(), taped) if self.layout.separate else taped

    def _error(self) -> float:
        """By how much the highest cuts, now on the tape, are below the trial's penalty function."""
        rows = self.state.rows
        lower, upper = self._values(), rows.trial.values[: rows.first_linear]
        if self.is_outside or self.is_partial or (lower == upper).all():
            return 0.0
        self.has_errors = True
        own, prices = slice(rows.first_constraint, len(upper)), np.maximum(rows.price, rows.repair)
        terms = np.full(len(rows.trial.terms), -np.inf)
        np.maximum.at(terms, rows.group[: own.start], lower[: own.start])
        failures = upper[own].clip(0.0) - lower[own].clip(0.0)
        return float(
            np.sum((rows.trial.terms - terms)[rows.first_summed :]) + prices[own] @ failures
        )

    def _extras(self) -> Extras:
        """The oracles' third items, with their weights in the latest backward pass."""
        evaluator, found = self.evaluator, Extras()
        for atom in self._recovered:
            if (answer := evaluator.loaded.get(atom)) is None:
                continue
            if (item := answer.factor if answer.extra is None else answer.extra) is not None:
                weights = evaluator.adjoint[evaluator.program.places[atom].outputs]
                found[atom] = (float(weights.sum()), item)
        return found

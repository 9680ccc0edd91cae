"""Calling the oracles at the trial, and cutting the rows that need Python for it."""

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import OracleError
from subgrad.evaluate.evaluator import Evaluator
from subgrad.methods.bundle import cutting, step
from subgrad.methods.bundle.aggregation import Extras, Recovery, reserve
from subgrad.methods.bundle.certificate import Proof
from subgrad.methods.bundle.cuts import Cuts
from subgrad.methods.bundle.cutting import CUTS_AT_ONCE, Cutter, Tape
from subgrad.methods.bundle.factor import ActiveSet
from subgrad.methods.bundle.layout import Layout
from subgrad.methods.bundle.master import Master
from subgrad.methods.bundle.options import BundleOptions
from subgrad.methods.bundle.proximal import DENSE_LIMIT, Proximal
from subgrad.methods.bundle.rows import Rows, measure_trial
from subgrad.methods.bundle.stopping import LEAST_SLACK, Goal, Patience
from subgrad.methods.engine import Settings
from subgrad.model.atoms.base import HostAtom
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.model import Model


class Sampler:
    """The compiled `state` of a run, with the evaluators that feed it."""

    def __init__(self, model: Model, x: Array, settings: Settings, options: BundleOptions) -> None:
        self.layout = layout = Layout(model, with_bounds=len(x) <= DENSE_LIMIT)
        variable = model.variable
        self.evaluator = Evaluator(variable, layout.curved, settings.executor)
        rows = Rows(x, layout.group, layout.scale, layout.terms)
        rows.tol, rows.constant = settings.tol, model.objective.offset[0]
        rows.lower, rows.upper = map(np.ascontiguousarray, (variable.lower, variable.upper))
        rows.first_constraint, rows.first_affine, rows.first_linear = layout.firsts
        cuts = Cuts(rows, options.capacity(len(x), layout.terms, rows.domain))
        master = Master(ActiveSet(cuts, Proximal(rows.move)))
        master.slack = LEAST_SLACK * settings.tol
        curved = Tape(self.evaluator)
        linear = Tape(Evaluator(variable, layout.linear)) if layout.linear else curved
        patience = Patience(min(len(x), cuts.capacity))
        self.state = state = step.State(Cutter(master, curved, linear), Goal(Proof(rows)), patience)
        state.target = -np.inf if settings.target is None else settings.target
        sizes = [*np.diff(layout.starts[: layout.terms + 1]), rows.domain - rows.first_constraint]
        state.headroom = int(np.minimum(sizes, CUTS_AT_ONCE).sum())
        state.headroom_entries = state.headroom * len(x)
        reserve(state)
        self.recovery = Recovery(state)
        self._oracles = [atom for atom in model.atoms if isinstance(atom, Oracle)]
        # Python holds the derivative of a host atom with several outputs.
        self._needs_python = any(isinstance(atom, HostAtom) and atom.shape for atom in model.atoms)
        self._trial = rows.trial.x

    def step(self) -> int:
        """Evaluate the trial, judge it and propose the next."""
        self._call_oracles()
        if self._needs_python:
            return step.judge(self.state, self._measure() and self.cut_chosen())
        return step.step(self.state)

    def evaluate(self) -> bool:
        """Evaluate the trial and no more. False if a value is not finite."""
        self._call_oracles()
        return self._measure()

    def aim(self, move: Array | float) -> None:
        """Put the trial at the centre plus `move`, or as near as the bounds allow."""
        self.state.master.step[:] = move
        step.place_trial(self.state.rows, self.state.master, 1.0)
        cutting.evaluate_linear(self.state.cutter)

    def cut_chosen(self) -> bool:
        cutter = self.state.cutter
        cutting.choose_rows(cutter)
        if not self._needs_python:
            return cutting.cut_chosen(cutter)
        return all(map(self.cut, cutter.chosen[: cutter.count].tolist()))

    def cut(self, row: int) -> bool:
        """Cut one row at the trial. False if its slope is not finite."""
        state, position = self.state, row - self.state.rows.first_linear
        evaluator = self.evaluator if position < 0 else state.cutter.linear.evaluator
        evaluator.weights[position] = 1.0
        evaluator.backward()
        evaluator.weights[position] = 0.0
        extras = self._extras() if position < 0 else {}
        return self.recovery.add_cut(row, state.rows.trial.values[row], evaluator.gradient, extras)

    def _call_oracles(self) -> None:
        cuts, evaluator = self.state.cuts, self.evaluator
        cuts.now += 1
        evaluator.x[:] = self._trial
        try:
            evaluator.forward()
        except OracleError as error:
            # This is how `math` says inf, and a long step must not cost the run.
            if not isinstance(error.__cause__, OverflowError) or cuts.now == 1:
                raise
            evaluator.rows[:] = np.inf
        if not self._needs_python:
            for answer in evaluator.answers.values():
                self._needs_python |= answer.extra is not None

    def _measure(self) -> bool:
        rows = self.state.rows
        rows.trial.values[: rows.first_linear] = self.evaluator.rows
        return measure_trial(rows)

    def _extras(self) -> Extras:
        """The oracles' third items, with their weights in the latest backward pass."""
        evaluator, found = self.evaluator, Extras()
        for atom in self._oracles:
            answer = evaluator.answers.get(atom)
            if answer is not None and answer.extra is not None:
                weights = evaluator.adjoint[evaluator.program.places[atom].outputs]
                found[atom] = (float(weights.sum()), answer.extra)
        return found

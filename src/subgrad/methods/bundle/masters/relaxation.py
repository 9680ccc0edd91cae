"""The model with its oracles replaced by their cuts, solved by the structured engines."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.methods.bundle.metrics.coordinates import Root
from subgrad.methods.chain import solve_structured
from subgrad.methods.clarabel.engine import Clarabel
from subgrad.methods.conic.certifier.certifier import Certifier
from subgrad.methods.engine import Outcome, Settings, Start
from subgrad.methods.status import Status
from subgrad.methods.structure import LARGEST_FACTOR
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.eigenvalue import LambdaMax
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.atoms.sums import sum_squares
from subgrad.model.block import Block
from subgrad.model.constraint import Constraint
from subgrad.model.curvature import Curvature
from subgrad.model.expression import Expression
from subgrad.model.flattening import Flattening
from subgrad.model.graph import with_arguments
from subgrad.model.model import Model
from subgrad.model.variable import Variable

_USABLE = 10.0  # times the tolerance, up to which a run that stalled still gives a step
_MOST_STEPS, _MOST_ROUGH_STEPS = 400, 60  # of the structured engines on one master problem
_MOST_DENSE_ENTRIES = 5e4  # in the atoms' data, up to which Clarabel goes first
_SMALL_MATRIX = 15  # and the order of a matrix
_NOISE = 1e-9  # of its largest entry: such noise in the centre would mislead the choice of units
_DENSE_SHARE = 0.3  # of its entries, above which a matrix of cuts is passed on as dense


class Relaxed(NamedTuple):
    """An answer, in the model's own units and without the objective's constant."""

    status: Status  # OPTIMAL only if the point is good enough to use
    x: Array
    value: float  # of the model, without the proximal term
    error: float  # by how much the least value may be lower
    lower_bound: float
    multipliers: Array  # of the model's constraint rows
    weights: Array  # of the cuts
    pushes: Array  # of the limits on x: positive where a lower one holds it
    arrays: dict[Atom, Array]  # the model's dual factors


class CutRows(NamedTuple):
    """matrix @ (x, r) + offset ≤ 0, and a value of r that meets them at the centre."""

    matrix: sparse.csr_array
    offset: Array
    outputs: Array


class _Substitution(Flattening):
    """Moves expressions to one variable (x, r, z), with entries of r for the oracles' outputs.

    z has `rank` entries, for the part of the proximal term that is not sparse.
    """

    def __init__(self, model: Model, oracles: list[Atom], rank: int) -> None:
        firsts = np.cumsum([0, *(atom.size for atom in oracles)]).tolist()
        self._outputs = Variable(firsts[-1] + rank)
        self._firsts = dict(zip(oracles, firsts, strict=False))
        atoms = [atom for atom in model.atoms if atom not in self._firsts]
        super().__init__([model.variable, self._outputs], atoms)
        for twin in self.originals:
            twin.implied = ()  # they are among the model's constraints already
        # Bounds are rows here, so that they have multipliers.
        self.variable.lower, self.variable.upper = np.outer(
            [-np.inf, np.inf], np.ones(self.variable.size)
        )

    def expression(self, e: Expression) -> Expression:
        blocks = tuple(
            block._replace(source=self._outputs, start=block.start + self._firsts[block.source])
            if block.source in self._firsts
            else block
            for block in e.blocks
        )
        is_affine = all(block.source.curvature is Curvature.AFFINE for block in blocks)
        curvature = Curvature.AFFINE if is_affine else e.curvature
        return super().expression(Expression(blocks, e.offset, curvature, e.shape, e.sign, e.text))


class Relaxation:
    """The objective is divided by `unit`, the size that `tol` is relative to."""

    def __init__(self, model: Model, oracles: list[Atom], rank: int, settings: Settings) -> None:
        self._n, self._rank, self._time_limit = model.variable.size, rank, settings.time_limit
        self._substitution = substitution = _Substitution(model, oracles, rank)
        self._objective = substitution.expression(model.objective - model.objective.offset[0])
        self._constraints = [substitution.constraint(each) for each in model.constraints]
        self._rows, self._started = sum(each.size for each in model.constraints), perf_counter()
        self._last: Outcome | None = None
        self._first = _first_engine(model)
        self.unit, self.tol = 1.0, settings.tol

    def solve(
        self,
        x: Array,
        cuts: CutRows,
        limits: tuple[Array, Array],
        root: Root | None,
        with_objective: bool,
    ) -> Relaxed:
        """Minimise the objective and any proximal term about x, within the limits."""
        objective = self._objective / self.unit if with_objective else None
        inner = sparse.csr_array((self._rank, self._n))
        if root is not None:
            size, count = np.sqrt(2.0 * self.unit), root.inner.shape[0]
            inner = sparse.vstack([root.inner / size, inner[count:]], format="csr")
            between = sparse.csr_array((len(root.outer), len(cuts.outputs)))
            matrix = sparse.hstack(
                [root.plain / size, between, sparse.csr_array(root.outer)], format="csr"
            )
            proximal = sum_squares(self._affine(matrix, -_denoised(root.plain @ x / size)))
            objective = proximal if objective is None else objective + proximal
        ends = np.concatenate([limits[0], -limits[1]])
        finite, eye = np.flatnonzero(np.isfinite(ends)), sparse.eye_array(self._n, format="csr")
        sides = sparse.vstack([-eye, eye], format="csr")[finite]
        added = self._affine(cuts.matrix, cuts.offset), self._affine(sides, ends[finite])
        rows = [Constraint(e, False, "cuts") for e in added if e.size]
        if self._rank:
            between = sparse.csr_array((self._rank, len(cuts.outputs)))
            matrix = sparse.hstack([inner, between, -sparse.eye_array(self._rank)], format="csr")
            rows.append(Constraint(self._affine(matrix, -_denoised(inner @ x)), True, "metric"))
        model = Model(objective, [*self._constraints, *rows])
        point = np.concatenate([x, cuts.outputs, np.zeros(self._rank)])
        status, outcome = self._run(model, point, needs_proof=root is None)
        assert outcome.rows is not None
        point, value = outcome.x[: self._n], self.unit * float(outcome.rows[0])
        stops = np.cumsum([self._rows, len(cuts.offset), len(finite)])
        multipliers, weights, pushes, _ = np.split(self.unit * outcome.multipliers, stops)
        distance = np.zeros(0) if root is None else root.times(point - x)
        originals = self._substitution.originals
        return Relaxed(
            status,
            point,
            value - float(distance @ distance) / 2.0,
            outcome.gap * (self.unit + abs(value)),
            self.unit * outcome.lower_bound,
            multipliers,
            weights.clip(0.0),
            -pushes @ sides,
            {
                originals[model.stated(atom)]: factor * np.sqrt(self.unit)
                for atom, factor in outcome.arrays.items()
                if isinstance(atom, LambdaMax)
            }
            | {
                originals[model.stated(atom)]: array * self.unit
                for atom, array in outcome.arrays.items()
                if not isinstance(atom, LambdaMax)
            },
        )

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Later solves start as if those in the block had not been."""
        last = self._last
        try:
            yield
        finally:
            self._last = last

    def _affine(self, matrix: Any, offset: Array) -> Expression:
        """Of the first variables, as many as the matrix has columns."""
        if sparse.issparse(matrix) and matrix.nnz > _DENSE_SHARE * np.prod(matrix.shape):
            matrix = matrix.toarray()
        block = Block(self._substitution.variable, 0, matrix.shape[1], matrix)
        return Expression((block,), offset, Curvature.AFFINE, offset.shape)

    def _run(self, model: Model, point: Array, needs_proof: bool) -> tuple[Status, Outcome]:
        limit = self._time_limit
        left = None if limit is None else limit - (perf_counter() - self._started)
        start = Start(np.clip(point, model.variable.lower, model.variable.upper), is_default=True)
        if self._last is not None and self._last.method == "alm":
            multipliers = np.zeros(sum(each.size for each in model.constraints))
            multipliers[: self._rows] = self._last.multipliers[: self._rows]
            start = replace(start, multipliers=multipliers, memory=self._last.memory)
        settings = Settings(self.tol, time_limit=left, max_iter=_MOST_STEPS)
        if self._first and not needs_proof and (found := _unproven(model, start, settings)):
            return Status.OPTIMAL, found
        status, outcome = solve_structured(model, settings, start, self._first)
        is_usable = outcome.rows is not None and model.holds(outcome.rows, _USABLE * self.tol)
        if is_usable and outcome.gap <= _USABLE * self.tol:
            status, self._last = Status.OPTIMAL, outcome
        return status, outcome


class _Unchecking(Certifier):
    """A step needs no proof, and to repair multipliers for one can cost more than the step."""

    def check_optimum(self, *arguments: Any, **keywords: Any) -> bool:
        return False


def _unproven(model: Model, start: Start, settings: Settings) -> Outcome | None:
    """Clarabel's first answer, if it looks accurate."""
    certifier = _Unchecking(model, start, settings.tol)
    if Clarabel.declines_form(certifier.form):
        return None
    budget: dict[str, Any] = {"largest_factor": LARGEST_FACTOR, "attempts": slice(1, 2)}
    engine = Clarabel(
        model,
        start,
        replace(settings, max_iter=_MOST_ROUGH_STEPS),
        Clarabel.Options(),
        certifier,
        **budget,
    )
    deadline = perf_counter() + (np.inf if settings.time_limit is None else settings.time_limit)
    try:
        while engine.advance(1) is None:
            if engine.nit >= _MOST_ROUGH_STEPS or perf_counter() >= deadline:
                return None
    finally:
        engine.wrap_up()
    point, form, lowered = certifier.recommended, certifier.form, certifier.lowered
    if point is None or not model.holds(point.rows, _USABLE * settings.tol):
        return None
    form.project(y := point.y.copy())
    value = form.lagrangian(point.variables, form.rows_at(point.variables), y)
    if not (gap := abs(point.fun - value) / (1.0 + abs(point.fun))) <= _USABLE * settings.tol:
        return None
    return Outcome(point.x, lowered.multipliers(y), point.rows, gap, arrays=lowered.dual_factors(y))


def _denoised(centre: Array) -> Array:
    return centre * (np.abs(centre) >= _NOISE * np.abs(centre).max(initial=0.0))


def _first_engine(model: Model) -> str | None:
    """Nearly parallel cuts suit Clarabel, but tall data or large matrices may not."""
    arguments = with_arguments(
        model.expressions, [a for a in model.atoms if not isinstance(a, Oracle)]
    )
    dense = [b.matrix for e in arguments for b in e.blocks if isinstance(b.matrix, np.ndarray)]
    is_heavy = sum(matrix.size for matrix in dense) > _MOST_DENSE_ENTRIES
    order = max((a.pencil.order for a in model.atoms if isinstance(a, LambdaMax)), default=0)
    return None if is_heavy or order > _SMALL_MATRIX or model.has_singular_values else "clarabel"

"""The model with its oracles replaced by their cuts, solved by the structured engines."""

from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.methods.bundle.exact.pool import CutPool
from subgrad.methods.chain import solve_structured
from subgrad.methods.engine import Outcome, Settings, Start
from subgrad.methods.status import Status
from subgrad.model.atoms.base import Atom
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

MASTER_SHARE = 0.02  # of tol, to which a master problem is solved
_USABLE = 10.0  # times that, up to which a master problem that stalled still gives a step
_MOST_STEPS = 400  # of the structured engines, on one master problem
_MOST_DENSE_ENTRIES = 5e4  # in the atoms' data, up to which Clarabel goes first
_NOISE = 1e-9  # of its largest entry: such noise in the centre would mislead the choice of units
_DENSE_SHARE = 0.3  # of its entries, above which a matrix of cuts is passed on as dense


def _first_engine(model: Model) -> str | None:
    """Nearly parallel cuts suit an interior-point method, but tall data or matrices may not."""
    arguments = with_arguments(
        model.expressions, [a for a in model.atoms if not isinstance(a, Oracle)]
    )
    dense = [b.matrix for e in arguments for b in e.blocks if isinstance(b.matrix, np.ndarray)]
    is_heavy = sum(matrix.size for matrix in dense) > _MOST_DENSE_ENTRIES
    return None if is_heavy or model.has_matrices or model.has_singular_values else "clarabel"


class MasterSolution(NamedTuple):
    status: Status  # OPTIMAL only if the point is good enough to use
    x: Array
    value: float  # of the model, without the proximal term
    error: float  # by how much the least value may be lower
    lower_bound: float
    multipliers: Array  # of the model's constraint rows
    weights: Array  # of the cuts
    pull: float  # what the box's multipliers say that doubling its width would gain
    arrays: dict[Atom, Array]  # the model's dual factors


class _Substitution(Flattening):
    """Moves expressions to one variable (x, r), with entries of r for the oracles' outputs."""

    def __init__(self, model: Model, oracles: list[Atom]) -> None:
        firsts = np.cumsum([0, *(atom.size for atom in oracles)]).tolist()
        self._outputs, self._firsts = Variable(firsts[-1]), dict(zip(oracles, firsts, strict=False))
        atoms = [atom for atom in model.atoms if atom not in self._firsts]
        super().__init__([model.variable, self._outputs], atoms)
        for twin in self.originals:
            twin.implied = ()  # they are among the model's constraints already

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


class ExactMaster:
    """Objectives are divided by `unit`, the size that the tolerance is relative to."""

    def __init__(self, model: Model, pool: CutPool, settings: Settings) -> None:
        self._pool, self._n, self._settings = pool, model.variable.size, settings
        self._substitution = substitution = _Substitution(model, list(pool.outputs.atoms))
        self._objective = substitution.expression(model.objective)
        self._constraints = [substitution.constraint(each) for each in model.constraints]
        self._rows, self._started = sum(each.size for each in model.constraints), perf_counter()
        self._last: Outcome | None = None
        self._first = _first_engine(model)
        self.unit, self.margin = 1.0, 0.0  # the latter within the feasibility cuts, for steps

    def step(self, x: Array, root: Any, with_objective: bool = True) -> MasterSolution:
        """Minimise the model plus |root @ (y − x)|² / 2."""
        root = root / np.sqrt(2.0 * self.unit)
        centre = root @ x
        centre[np.abs(centre) < _NOISE * np.abs(centre).max(initial=0.0)] = 0.0
        proximal = sum_squares(self._affine(root, -centre))
        objective = self._objective / self.unit + proximal if with_objective else proximal
        found = self._solve(objective, x, self.margin, None)
        if found.status is Status.INFEASIBLE and self.margin:
            self.margin = 0.0
            return self.step(x, root * np.sqrt(2.0 * self.unit), with_objective)
        distance = root @ (found.x - x)
        return found._replace(value=found.value - self.unit * float(distance @ distance))

    def least(self, x: Array, boxed: Indices, radius: Array) -> MasterSolution:
        """Minimise the model with each of the `boxed` variables within its radius of x."""
        own = sparse.eye_array(self._n, format="csr")[boxed]
        sides = sparse.vstack([own, -own], format="csr")
        box = self._affine(sides, -(sides @ x) - np.tile(radius, 2)) if len(boxed) else None
        found = self._solve(self._objective / self.unit, x, 0.0, box)
        pulls = found.multipliers[len(found.multipliers) - 2 * len(boxed) :]
        pull = float(np.abs(pulls) @ np.tile(radius, 2))
        return found._replace(multipliers=found.multipliers[: self._rows], pull=pull)

    def _affine(self, matrix: Any, offset: Array) -> Expression:
        """Of the first variables, as many as the matrix has columns."""
        if sparse.issparse(matrix) and matrix.nnz > _DENSE_SHARE * np.prod(matrix.shape):
            matrix = matrix.toarray()
        block = Block(self._substitution.variable, 0, matrix.shape[1], matrix)
        return Expression((block,), offset, Curvature.AFFINE, offset.shape)

    def _solve(
        self, objective: Expression, x: Array, margin: float, box: Expression | None
    ) -> MasterSolution:
        pool, count = self._pool, len(self._pool.owner)
        own = np.flatnonzero(~pool.is_domain)
        outputs = sparse.csr_array((np.ones(len(own)), (own, pool.owner[own])), (count, pool.count))
        matrix = sparse.hstack([pool.slopes, -outputs], format="csr")
        cuts = self._affine(matrix, pool.intercept + margin * pool.is_domain * pool.sizes(x))
        added = [Constraint(e, False, "cuts") for e in (cuts, box) if e is not None and e.size]
        model = Model(objective, [*self._constraints, *added])
        status, outcome = self._run(
            model, np.append(x, np.nan_to_num(pool.model_at(x)[: pool.count], neginf=0.0))
        )
        assert outcome.rows is not None
        y, value = self.unit * outcome.multipliers, float(outcome.rows[0])
        boxed = y[self._rows + count :][: 0 if box is None else box.size]
        originals = self._substitution.originals
        return MasterSolution(
            status,
            outcome.x[: self._n],
            self.unit * value,
            self.unit * outcome.gap * (1.0 + abs(value)),
            self.unit * outcome.lower_bound,
            np.append(y[: self._rows], boxed),
            y[self._rows : self._rows + count].clip(0.0),
            0.0,
            {
                originals[model.stated(a)]: np.sqrt(self.unit) * R
                if a.name == "lambda_max"
                else self.unit * R
                for a, R in outcome.arrays.items()
            },
        )

    def _run(self, model: Model, point: Array) -> tuple[Status, Outcome]:
        tol, limit = MASTER_SHARE * self._settings.tol, self._settings.time_limit
        left = None if limit is None else limit - (perf_counter() - self._started)
        point = np.clip(point, model.variable.lower, model.variable.upper)
        start = Start(point, is_default=True)
        if self._last is not None and self._last.method == "alm":
            multipliers = np.zeros(sum(each.size for each in model.constraints))
            multipliers[: self._rows] = self._last.multipliers[: self._rows]
            start = replace(start, multipliers=multipliers, memory=self._last.memory)
        settings = Settings(tol, time_limit=left, max_iter=_MOST_STEPS)
        status, outcome = solve_structured(model, settings, start, self._first)
        is_usable = outcome.rows is not None and model.holds(outcome.rows, _USABLE * tol)
        if is_usable and outcome.gap <= _USABLE * tol:
            status, self._last = Status.OPTIMAL, outcome
        return status, outcome

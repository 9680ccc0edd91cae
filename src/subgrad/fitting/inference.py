"""Standard errors of quantile regressions, in two passes over the rows.

With weights w, rows a and the slope ψ of the loss, the covariance is H⁻¹ J H⁻¹ (Koenker 2005,
chapter 3). H = Σ w f a a', where f is the noise's density at the quantile: one number for `iid`,
and a kernel of each residual for `robust`. J = τ(1 - τ) Σ w² a a', or with clusters Σ s s' over
each cluster's s = Σ w ψ a (Parente and Santos Silva 2016).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from subgrad.arrays import Array
from subgrad.errors import ModelError, unknown_name
from subgrad.fitting.coefficients import INTERCEPT, CoefficientTable
from subgrad.fitting.design import Chunk, Design, cluster_codes, listed
from subgrad.fitting.linear import LinearFit, Setup
from subgrad.fitting.observations import Observations
from subgrad.fitting.residuals import Residuals, normal_density
from subgrad.model.deferred import is_dask

KINDS = ("iid", "robust", "bootstrap")
# Of Dask's rows, about so many residuals are gathered to choose the bandwidth.
_GATHERED_ROWS = 500_000
_ROUNDING, _SAME_OBJECTIVE, _ACTIVE = 1e-12, 1e-6, 1e-6
# Below these the normal approximation gets a note; and above this share of tied rows.
_FEW_CLUSTERS, _FEW_ROWS, _MANY_TIES = 30, 5, 0.01


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `QuantileRegressor.inference`."""

    se: str = "robust"
    cluster: Any = None
    level: float = 0.95
    replicates: int = 200
    seed: int | None = 0

    def check(self, is_lazy: bool) -> None:
        if self.se not in KINDS:
            raise unknown_name("kind of standard error", self.se, KINDS)
        if not (isinstance(self.level, Real) and 0 < self.level < 1):
            raise ModelError(f"level lies between 0 and 1, such as 0.95, not {self.level!r}.")
        if not (isinstance(self.replicates, Integral) and self.replicates >= 2):
            raise ModelError(f"replicates is a whole number from 2, not {self.replicates!r}.")
        if self.se == "iid" and self.cluster is not None:
            raise ModelError("Clustered rows are not iid. Ask for robust or bootstrap errors.")
        if self.se == "bootstrap" and is_lazy:
            raise ModelError("The bootstrap needs the rows in memory. Ask for robust errors.")


class _Sums(NamedTuple):
    """The first pass. `losses`, `gaps` and the rows of `residuals` go by quantile."""

    rows: int
    squared_weights: float
    gram: Array  # Σ w a a'
    squared_gram: Array  # Σ w² a a'
    losses: Array
    largest: float  # of y and the terms of its fit
    gaps: Array  # the least distance to the next quantile's fit
    residuals: list[Array]
    weights: list[Array]


class _Sandwich(NamedTuple):
    """The second pass."""

    kurtosis: Array  # Σ (w a'v)⁴ for each coefficient's least-squares direction v
    hessians: Array
    labels: list[Any]
    scores: list[Array]  # by quantile, cluster and column


def infer(
    data: Observations,
    fit: LinearFit,
    quantiles: Sequence[float],
    alpha: float,
    setup: Setup,
    names: Sequence[str],
    request: Request,
    non_crossing: bool = False,
) -> CoefficientTable:
    """The table of a fit of `data`, with a row for each quantile, and NaN where no error holds."""
    request.check(is_dask(data.X))
    levels, firsts, places = np.unique(quantiles, return_index=True, return_inverse=True)
    first = int(setup.fit_intercept)
    names = [INTERCEPT] * first + list(names)
    coef = np.column_stack([fit.intercept, fit.coef])[firsts, 1 - first :]
    results = [fit.results[k] for k in firsts]
    analysis = _Analysis(Design(data, setup.fit_intercept, request.cluster), levels, coef, names)
    if alpha:
        analysis.withhold(
            "no standard errors are given, since a penalty biases the coefficients and sets some "
            "to 0, and neither a sandwich nor a bootstrap allows for that. Fit with alpha 0"
        )
    elif unfinished := sorted({str(result.status) for result in results} - {"optimal"}):
        analysis.withhold(f"no standard errors are given, since a fit ended as {unfinished[0]}")
    else:
        objective = sum({id(result): result.fun for result in results}.values())
        analysis.run(objective, setup, request, non_crossing)
    coef, se, df = coef[places], analysis.se[places], analysis.df
    reach = special.stdtrit(df, (1 + request.level) / 2) * se
    p = 2 * special.stdtr(df, -np.abs(coef / se))
    return CoefficientTable(
        np.array(names, dtype=object), coef, se, coef - reach, coef + reach, p, levels[places],
        float(request.level), analysis.method, analysis.withheld + analysis.notes,
        analysis.withheld,
    )  # fmt: skip


class _Analysis:
    """Fills in `se`, a row for each of the ascending `levels`, and says what it leaves out."""

    def __init__(self, design: Design, levels: Array, coef: Array, names: list[str]) -> None:
        self._design, self._levels, self._coef, self._names = design, levels, coef, names
        self.se, self.df, self.method = np.full(coef.shape, np.nan), np.nan, ""
        self.notes: list[str] = []
        self.withheld: list[str] = []

    def withhold(self, reason: str, where: Any = slice(None)) -> None:
        self.se[where] = np.nan
        self.withheld.append(reason)

    def run(self, objective: float, setup: Setup, request: Request, non_crossing: bool) -> None:
        design, levels, first = self._design, self._levels, int(setup.fit_intercept)
        points = design.points(self._coef)
        share = _GATHERED_ROWS / design.height if is_dask(design.data.X) else 1.0
        sums = _total(design.each(partial(_sums, points, levels, share)))
        rounding = _ROUNDING * (sums.largest + np.abs(self._coef[:, :first]).max(initial=0.0))
        found = sums.losses.sum() / design.height
        if abs(found - objective) > _SAME_OBJECTIVE * objective + rounding:
            raise ModelError(
                f"These rows have a loss of {found:.8g}, but that of the fit was {objective:.8g}. "
                "Give the X, y and sample_weight that were fitted, with the same parameters."
            )
        matrix, low, high = setup.limits.stacked()
        matrix = sparse.hstack([sparse.csr_array((len(low), first)), matrix], format="csr")
        basis = design.basis(sums.gram, matrix[low == high].toarray(), self._names)
        width, rows = basis.shape[1], design.height**2 / sums.squared_weights
        if not 0 < width < sums.rows:
            return self.withhold(
                f"no standard errors are given: {sums.rows} rows determine {width} coefficients"
            )
        weights = np.concatenate(sums.weights)
        residuals = [
            Residuals(level, values, weights, rows, rounding)
            for level, values in zip(levels, np.hstack(sums.residuals), strict=True)
        ]
        setup = replace(setup, limits=setup.limits.equalities(), previous=())
        self._estimate(sums, basis, points, residuals, setup, request)

        units = np.sqrt(design.height / np.maximum(sums.gram.diagonal(), np.finfo(float).tiny))
        for k, own in enumerate(residuals):
            values = matrix @ self._coef[k]
            near = _ACTIVE * (abs(matrix) @ (units * own.size)) + _ROUNDING * np.abs(values)
            is_active = (np.minimum(values - low, high - values) <= near) & (low < high)
            if (held := np.unique(matrix[is_active].nonzero()[1])).size:
                self.withhold(
                    f"at quantile {own.level:g} an active bound or constraint holds "
                    f"{listed([self._names[j] for j in held])}, and no normal interval is valid "
                    "there. The other errors ignore the inequalities, which tends to widen them",
                    (k, held),
                )
            if non_crossing and k and sums.gaps[k - 1] <= 10 * own.tie:
                self.withhold(
                    f"no standard errors are given at the quantiles {levels[k - 1]:g} and "
                    f"{own.level:g}, which non_crossing holds apart. Fit without it",
                    slice(k - 1, k + 1),
                )
        self._remark(residuals, rows, sums.rows, width)
        return None

    def _estimate(
        self,
        sums: _Sums,
        basis: Array,
        points: Array,
        residuals: list[Residuals],
        setup: Setup,
        request: Request,
    ) -> None:
        design, width, to_user = self._design, basis.shape[1], self._design.to_user @ basis
        # The density's scale: without one, the residuals are too often equal for any estimate.
        scales = [r.sparsity(width) if request.se == "iid" else r.kernel_width() for r in residuals]
        widths = np.array(
            [s if s > r.tie else np.inf for s, r in zip(scales, residuals, strict=True)]
        )
        ties, influence = np.array([own.tie for own in residuals]), basis @ to_user.T
        kernels = widths if request.se == "robust" else widths[:0]
        parts = _total(
            design.each(partial(_sandwich, points, self._levels, kernels, ties, influence))
        )
        self.df, self.method, count = sums.rows - width, f"{request.se} standard errors", 0
        if request.se == "bootstrap":
            self.method += f" from {request.replicates} refits"
        if parts.labels:
            labels, codes = cluster_codes(np.concatenate(parts.labels))
            if (count := len(labels)) < 2:
                raise ModelError("All rows are in one cluster. Standard errors need several.")
            self.df, self.method = count - 1, f"{self.method}, in {count} clusters"
            if count < _FEW_CLUSTERS:
                self.notes.append(f"with only {count} clusters the intervals may be too narrow")
        for k, own in enumerate(residuals):
            if widths[k] == np.inf:
                self.withhold(
                    f"no standard errors are given at quantile {own.level:g}, where too many "
                    "residuals are equal. They need a target that is continuous, with noise",
                    k,
                )
                continue
            if request.se == "bootstrap":
                from subgrad.fitting.bootstrap import bootstrap_variances

                variances = bootstrap_variances(
                    design, basis, points[k], own, setup, request.replicates, request.seed
                )
            else:
                bread = widths[k] * influence
                if request.se == "robust":
                    values, vectors = linalg.eigh(basis.T @ parts.hessians[k] @ basis)
                    values = np.maximum(values, np.finfo(float).eps * values.max())
                    bread = basis @ (vectors / values) @ (to_user @ vectors).T
                if count:
                    scores = _summed(codes, np.vstack([each[k] for each in parts.scores]))
                    variances = np.square(scores @ bread).sum(axis=0)
                else:
                    meat = own.level * (1 - own.level) * sums.squared_gram
                    variances = (bread * (meat @ bread)).sum(axis=0)
            self.se[k] = np.sqrt(variances * (count / (count - 1) if count else 1))

        is_fixed, names = ~to_user.any(axis=1), np.array(self._names, dtype=object)
        self.se[:, is_fixed] = np.nan
        if is_fixed.any():
            self.notes.append(f"held fixed, and so without an error: {listed(names[is_fixed])}")
        # (Σ c²)² / Σ c⁴ counts the rows that share in a least-squares estimate Σ c y.
        squares = (influence * (sums.squared_gram @ influence)).sum(axis=0)
        if (is_thin := squares**2 < 2 * _FEW_ROWS * parts.kurtosis).any():
            self.notes.append(
                f"the errors of {listed(names[is_thin])} rest on a handful of rows, and may be "
                "far off"
            )

    def _remark(self, residuals: list[Residuals], rows: float, count: int, width: int) -> None:
        levels = self._levels
        if (is_extreme := rows * np.minimum(levels, 1 - levels) < _FEW_ROWS * width).any():
            self.notes.append(
                f"fewer than {_FEW_ROWS} rows for each coefficient lie beyond quantile "
                f"{', '.join(f'{q:g}' for q in levels[is_extreme])}, so the intervals are rough"
            )
        if (tied := max(own.tied_share for own in residuals)) > _MANY_TIES + 2 * width / count:
            self.notes.append(
                f"{tied:.0%} of the rows lie exactly on a fit. The errors assume a continuous "
                "target, and are unreliable for counts or rounded values"
            )
        if not isinstance(self._design.data.weights, float):
            self.notes.append(
                "the weights count as sampling weights, whose scale does not matter. If they are "
                "counts of equal rows, repeat the rows"
            )


def _sums(points: Array, levels: Array, share: float, chunk: Chunk) -> _Sums:
    w, r = chunk.weights, chunk.y - (chunk.A @ points.T).T
    gram = chunk.gram(w)
    kept = np.random.default_rng(chunk.number).random(len(w)) < share
    return _Sums(
        len(w),
        float(w @ w),
        gram,
        gram if (w == 1).all() else chunk.gram(w**2),
        (r * (levels[:, None] - (r < 0))) @ w,
        (np.abs(chunk.y) + abs(chunk.A) @ np.abs(points).max(axis=0)).max(initial=0.0),
        (r[:-1] - r[1:]).min(axis=1, initial=np.inf),
        [r[:, kept]],
        [w[kept]],
    )


def _sandwich(
    points: Array, levels: Array, widths: Array, ties: Array, influence: Array, chunk: Chunk
) -> _Sandwich | ModelError:
    w, r = chunk.weights, chunk.y - (chunk.A @ points.T).T
    hessians = [chunk.gram(w * normal_density(r[k] / h) / h) for k, h in enumerate(widths)]
    kurtosis = [w**4 @ np.square(np.square(chunk.A @ direction)) for direction in influence.T]
    if chunk.labels is None:
        return _Sandwich(np.array(kurtosis), np.array(hessians), [], [])
    try:
        labels, codes = cluster_codes(chunk.labels)
    except ModelError as error:
        return error  # not raised, or the worker would log a traceback too
    slopes = w * (levels[:, None] - (r < 0)) * (np.abs(r) > ties[:, None])
    scores = [_summed(codes, chunk.A, own) for own in slopes[: len(widths)]]
    return _Sandwich(np.array(kurtosis), np.array(hessians), [labels], [np.array(scores)])


def _summed(codes: Any, rows: Any, factors: Array | None = None) -> Array:
    """The sum of each cluster's rows."""
    entries = np.ones(len(codes)) if factors is None else factors, (codes, np.arange(len(codes)))
    sums = sparse.csr_array(entries, shape=(codes.max(initial=-1) + 1, len(codes))) @ rows
    return sums.toarray() if sparse.issparse(sums) else sums


def _total(parts: Iterable[Any]) -> Any:
    """The chunks' answers as one. Their fields add up, but for the two that are extremes."""
    total, joins = None, {"largest": np.maximum, "gaps": np.minimum}
    for part in parts:
        if isinstance(part, ModelError):
            raise part
        if total is not None:
            fields = zip(part._fields, total, part, strict=True)
            part = part._make(joins[f](a, b) if f in joins else a + b for f, a, b in fields)
        total = part
    return total

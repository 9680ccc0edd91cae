"""Random expression trees, grown in subgrad and CVXPY side by side."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

import subgrad as sg

SHAPES = [(), (1,), (2,), (3,), (3,), (2, 3), (3, 2), (3, 3), (3, 3), (1, 3), (3, 1)]
ELEMENTWISE = [
    "abs",
    "pos",
    "neg",
    "square",
    "exp",
    "log",
    "sqrt",
    "inv_pos",
    "entr",
    "logistic",
    "huber",
]
REDUCTIONS = ["sum", "mean", "max", "min", "log_sum_exp", "norm1", "norm_inf", "sum_squares"]


class Twin(NamedTuple):
    """`theirs` is None once CVXPY has refused a part."""

    ours: Any
    theirs: Any


class Forest:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.variables = [self._variable() for _ in range(3)]
        self.trees = list(self.variables)

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def value_for(self, variable):
        """A random value within the variable's bounds."""
        value = self.rng.normal(size=variable.shape)
        value = (value + value.T) / 2 if variable.symmetric else value
        sign = 1 if variable.lower.min() == 0 else -1 if variable.upper.max() == 0 else 0
        return sign * np.abs(value) if sign else value

    def grow(self):
        """Apply a random operation. Gives our expression or error, and CVXPY's or None."""
        first, second = self.pick(self.trees[-4:]), self.pick(self.trees)
        operation, answers = self._operation(first.ours.shape), []
        for side, lib in enumerate((sg, cp)):
            try:
                if first[side] is None or second[side] is None:
                    raise ValueError("a part was refused")
                answers.append(operation(lib, first[side], second[side]))
            except (ValueError, TypeError, IndexError, RuntimeError, AssertionError) as error:
                answers.append(error)
        ours, theirs = answers
        has_single = (1, 1) in (first.ours.shape, second.ours.shape)
        is_accepted = not isinstance(theirs, Exception) and theirs.is_dcp()
        if not isinstance(ours, Exception):
            # CVXPY broadcasts a 1 x 1 matrix as a scalar, where we follow NumPy.
            is_accepted = is_accepted and not (has_single and ours.shape == (1, *theirs.shape))
            self.trees.append(Twin(ours, theirs if is_accepted else None))
        return ours, theirs if is_accepted else None

    def _variable(self):
        shape, kind = self.pick(SHAPES), self.pick(["free", "free", "nonneg", "nonpos"])
        if kind == "free":
            symmetric = shape == (3, 3) and self.rng.random() < 0.5
            return Twin(*(lib.Variable(shape, symmetric=symmetric) for lib in (sg, cp)))
        bound = {"lower" if kind == "nonneg" else "upper": 0}
        return Twin(sg.Variable(shape, **bound), cp.Variable(shape, **{kind: True}))

    def _constant(self, shape):
        values = self.rng.normal(size=shape)
        return self.pick([values, np.abs(values), np.abs(values), -np.abs(values)])

    def _operation(self, shape):
        pick, rng = self.pick, self.rng
        axis, keepdims = pick([None, *range(len(shape))]), bool(rng.random() < 0.3)
        data = self._constant(pick([(), shape, shape, shape[-1:], pick(SHAPES)]))
        first, last = (shape or (1,))[0], (shape or (1,))[-1]
        left = self._constant(pick([(first,), (2, first), (3, first)]))
        right = self._constant(pick([(last,), (last, 2), (last, 3)]))
        left = sparse.csr_array(left) if left.ndim == 2 and rng.random() < 0.3 else left
        root, order = self._constant((3, first)), pick("CF")
        key = tuple(
            pick([0, -1, slice(None), slice(None, None, -1), slice(2), [0, -1]]) for _ in shape
        )
        elementwise, reduction, k = pick(ELEMENTWISE), pick(REDUCTIONS), int(rng.integers(-1, 2))
        p = pick([1, 2, "inf"] if axis is not None else [1, 2, "inf", "fro", "nuc"])
        operations = [
            *[lambda lib, e, f: getattr(lib, elementwise)(e)] * 8,
            *[lambda lib, e, f: getattr(lib, reduction)(e, axis=axis, keepdims=keepdims)] * 4,
            *[lambda lib, e, f: lib.norm(e, p, axis)] * 3,
            *[lambda lib, e, f: e + f, lambda lib, e, f: e - f, lambda lib, e, f: e + data] * 2,
            lambda lib, e, f: data - e,
            lambda lib, e, f: -e,
            lambda lib, e, f: lib.multiply(data, e),
            lambda lib, e, f: e / data,
            lambda lib, e, f: left @ e,
            lambda lib, e, f: e @ right,
            lambda lib, e, f: e.T,
            lambda lib, e, f: e[key] if key else e,
            lambda lib, e, f: e ** (4 if k else 2),
            lambda lib, e, f: lib.vec(e, order=order),
            lambda lib, e, f: lib.reshape(e, (last, e.size // last), order=order),
            lambda lib, e, f: lib.hstack([e, f]),
            lambda lib, e, f: lib.vstack([e, f, e]),
            lambda lib, e, f: lib.diag(e, k) if e.size <= 9 and max(e.shape, default=1) <= 4 else e,
            lambda lib, e, f: lib.trace(e) if shape == (first, first) else e,
            lambda lib, e, f: lib.diff(e, 1, axis or 0),
            lambda lib, e, f: lib.cumsum(e, axis or 0) if e.shape and e.shape[axis or 0] > 1 else e,
            lambda lib, e, f: lib.maximum(e, f),
            lambda lib, e, f: lib.maximum(e, data),
            lambda lib, e, f: lib.minimum(e, f, 2),
            lambda lib, e, f: lib.sum_largest(e, 2) if e.size > 2 else e,
            lambda lib, e, f: lib.quad_over_lin(e, lib.min(f)),
            lambda lib, e, f: lib.quad_form(e, root.T @ root) if e.ndim == 1 else e,
            lambda lib, e, f: lib.sigma_max(e) if e.ndim == 2 else e,
            lambda lib, e, f: lib.lambda_max(e + e.T),
            lambda lib, e, f: lib.lambda_min(e + e.T),
        ]
        return pick(operations)

"""Choosing how to solve the Newton system, from the structure alone."""

from time import perf_counter

import numpy as np

from subgrad.errors import ModelError
from subgrad.memory import require_memory
from subgrad.methods.alm.newton.dense import DenseSolver
from subgrad.methods.alm.newton.hessian import Hessian, NewtonSolver
from subgrad.methods.alm.newton.iterative import IterativeSolver
from subgrad.methods.alm.newton.sparse import SparseSolver
from subgrad.methods.alm.newton.woodbury import WoodburySolver, height_of
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.linear_algebra import envelope_flops

LINEAR_SOLVERS = ("auto", "dense", "sparse", "cg")

_ALWAYS_DENSE, _LARGEST_DENSE = 250, 4000
_MOST_SPARSE_FLOPS = _MOST_WIDE_FLOPS = 2e10
# A sparse factorisation does this many times fewer operations a second than LAPACK.
_SPARSE_HANDICAP = 25


def newton_solver(form: Form, hessian: Hessian, requested: str, deadline: float) -> NewtonSolver:
    """Return the `requested` solver, one of LINEAR_SOLVERS. `hessian` shows the structure.

    An iterative solve is cut short once `perf_counter` passes the `deadline`.
    """
    matrix, n = form.matrix, form.matrix.shape[1]
    if requested == "cg" or (requested == "auto" and matrix.operators):
        return IterativeSolver(deadline)
    if matrix.operators or (requested == "sparse" and hessian.opaque):
        part = "a large LinearOperator" if matrix.operators else "lambda_max"
        raise ModelError(f"linear_solver={requested!r} cannot take {part}; use 'auto'")
    if hessian.opaque:
        is_dense = requested == "dense"
        return DenseSolver(form) if is_dense else _for_opaque_terms(form, hessian, deadline)
    if requested == "sparse":
        _require_room(form)
        return SparseSolver(hessian)
    height = height_of(hessian)
    is_wide = n > _ALWAYS_DENSE and 2 * height < n
    order = height if is_wide else n
    gram_flops = height * height * n if is_wide else np.square(matrix.counts, dtype=float).sum()
    fits_dense = height * height * n <= _MOST_WIDE_FLOPS if is_wide else n <= _LARGEST_DENSE
    entries = float(matrix.counts.sum())
    is_full = n <= _ALWAYS_DENSE or (fits_dense and entries > order * n / 10)
    # Rows with many entries each fill a sparse factor beyond any use, unless they are few.
    if requested == "auto" and not is_full and (entries < 2e6 or np.median(matrix.counts) <= 8):
        _require_room(form)
        solver = SparseSolver(hessian)
        if perf_counter() > deadline:
            return IterativeSolver(deadline)
        if envelope_flops(solver.upper) <= _MOST_SPARSE_FLOPS:
            solver.factorise(hessian, hessian.diagonal())
            if (
                not fits_dense
                or _SPARSE_HANDICAP * solver.factor.flops() < order**3 / 3 + gram_flops
            ):
                return solver
    if requested == "auto" and not fits_dense:
        return IterativeSolver(deadline)
    return WoodburySolver(hessian) if is_wide else DenseSolver(form)


def _require_room(form: Form) -> None:
    entries = int(form.matrix.counts.sum())
    purpose = f"a sparse Newton matrix of {entries:,} entries"
    require_memory(150.0 * entries, purpose, "try linear_solver='cg'")


def _for_opaque_terms(form: Form, hessian: Hessian, deadline: float) -> NewtonSolver:
    """Iterate for as long as that is cheaper than forming the matrix."""
    n = form.matrix.shape[1]
    if n > _LARGEST_DENSE:
        return IterativeSolver(deadline)
    whole = form.matrix.to_csr()
    forming = n**3 / 3 + sum(term.gram_cost(whole[rows]) for term, rows in hessian.opaque)
    # The constant stands for the interpreter's overhead.
    product = 5e5 + 4 * whole.nnz + sum(term.apply_cost() for term, _ in hessian.opaque)
    budget = int(forming / product)
    return (
        DenseSolver(form) if budget < 20 else IterativeSolver(deadline, DenseSolver(form), budget)
    )

"""One oracle's cuts in its own argument, and its third items with their weights."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.evaluate.evaluator import Evaluator
from subgrad.memory import require_memory
from subgrad.methods.bundle.kept import CutTable, KeptCuts, Signature
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.domains import affine_rows, has_no_atoms
from subgrad.model.graph import values_at
from subgrad.model.model import Model
from subgrad.solve.saved_cuts import SavedCuts


def table_with(held: KeptCuts | SavedCuts, oracle: Oracle) -> tuple[CutTable, Any]:
    """The table, and the oracle as the table's model has it."""
    table = held.table_of(oracle) if isinstance(held, SavedCuts) else held.table
    own = [atom for atom in table.model.atoms if table.model.stated(atom) is oracle]
    if not own:
        raise ModelError(f"{oracle} is not in the problem that was solved")
    return table, own[0]


def cuts_of(held: KeptCuts | SavedCuts, oracle: Oracle) -> tuple[Any, Array]:
    """As `Result.cuts`."""
    table, own = table_with(held, oracle)
    model = table.model
    outputs: list[Signature] = [{(oracle, k): 1.0} for k in range(oracle.size)]
    owner, values, slopes, _ = KeptCuts(lambda: table).at(model, table.x, outputs)
    counts = np.bincount(owner, minlength=oracle.size)
    if not counts.all() and (counts.any() or _is_within_others(table, oracle)):
        raise ModelError(
            f"the run held cuts only of a sum or an atom that {oracle} is part of; it has cuts of "
            "its own as a term of the objective, or alone in a constraint such as f <= t"
        )
    # An output with fewer cuts than the others repeats them.
    order, firsts = np.argsort(owner, kind="stable"), np.cumsum(counts) - counts
    chosen = order[firsts + np.arange(counts.max())[:, None] % counts.clip(1)].reshape(-1)
    z = np.concatenate(values_at(own.args, table.x))
    require_memory(8.0 * len(chosen) * len(z), f"the cuts of {oracle}")
    slopes = oracle.sense * _by_argument(slopes[chosen], own, model)
    offsets = (oracle.sense * values[chosen] - slopes @ z).reshape(counts.max(), *oracle.shape)
    shapes = [argument.shape or (1,) for argument in oracle.args]
    pieces = np.split(slopes, np.cumsum([math.prod(shape) for shape in shapes])[:-1], axis=1)
    shaped = [p.reshape(*offsets.shape, *shape) for p, shape in zip(pieces, shapes, strict=True)]
    return shaped[0] if len(shaped) == 1 else tuple(shaped), offsets


def columns_of(held: KeptCuts | SavedCuts, oracle: Oracle) -> tuple[Array, Array]:
    """As `Result.columns`."""
    table, _ = table_with(held, oracle)
    weights: dict[bytes, float] = {}
    arrays: dict[bytes, Array] = {}
    for multiplier, extras in zip(table.multipliers, table.extras, strict=False):
        for atom, (weight, array) in extras.items():
            if table.model.stated(atom) is oracle:
                arrays[key := (array + 0.0).tobytes()] = array
                weights[key] = weights.get(key, 0.0) + multiplier * weight
    if not arrays:
        raise ModelError(f"{oracle} has no columns: its fn must return a third item, an array")
    used = sorted((key for key in weights if weights[key] > 0.0), key=lambda key: -weights[key])
    shape = len(used), *next(iter(arrays.values())).shape
    return np.array([weights[key] for key in used]), np.reshape([arrays[k] for k in used], shape)


def _is_within_others(table: CutTable, oracle: Oracle) -> bool:
    """Whether no row is this oracle's alone. One that is may simply have no cut."""
    return not any({atom for atom, k in each if k >= 0} == {oracle} for each in table.signatures)


def _by_argument(slopes: sparse.csr_array, atom: Oracle, model: Model) -> Array:
    """The shortest G with G @ A = slopes, where the argument is A @ x + b."""
    matrix = _matrix_of(atom, model)
    used = np.unique(matrix.indices)
    if matrix.nnz == len(used):  # no two entries of the argument share a variable
        squares = (matrix * matrix).sum(axis=1)
        return (slopes @ matrix.T).toarray() / np.where(squares > 0.0, squares, 1.0)
    require_memory(24.0 * len(used) * matrix.shape[0], f"the argument of {atom}")
    return np.linalg.lstsq(matrix[:, used].toarray().T, slopes[:, used].toarray().T)[0].T


def _matrix_of(atom: Oracle, model: Model) -> sparse.csr_array:
    if all(map(has_no_atoms, atom.args)):
        return affine_rows(atom.args, model.variable.size)[0]
    evaluator, rows = Evaluator(model.variable, atom.args), []
    evaluator.forward()
    for row in range(len(evaluator.weights)):
        evaluator.weights[:] = 0.0
        evaluator.weights[row] = 1.0
        evaluator.backward()
        rows.append(sparse.csr_array(evaluator.gradient[None]))
    return sparse.vstack(rows, format="csr")

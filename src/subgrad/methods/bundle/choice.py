"""Which master problem goes first, by the model's structure, and which follows, by counts.

A compiled step costs microseconds and an exact one milliseconds, so that pays only where cuts of
the atoms would cost many more calls than the oracles need themselves.
"""

import numpy as np
from numba.extending import is_jitted

from subgrad.errors import ModelError
from subgrad.methods.bundle.layout import separable_part
from subgrad.methods.bundle.masters.compiled import CompiledMaster, DilatedMaster
from subgrad.methods.bundle.masters.interface import Master
from subgrad.methods.bundle.metrics.base import DENSE_LIMIT
from subgrad.methods.bundle.options import BundleOptions
from subgrad.methods.bundle.outputs import is_explicit, linear_part
from subgrad.model.atoms import quadratic, smooth
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.cones import Excess
from subgrad.model.atoms.eigenvalue import LambdaMax
from subgrad.model.atoms.largest import LogSumExp
from subgrad.model.atoms.norms import Norm2
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.curvature import Curvature
from subgrad.model.expression import Expression
from subgrad.model.graph import atoms_of
from subgrad.model.model import Model

_FEW_VARIABLES = 30  # up to which cuts of anything are cheap
_FEW_COMPILED = 64  # the same if the oracles are compiled
_SMALL_SHARE = 1 / 3  # of the variables: oracles with no more arguments are a small part
_KINK_SHARE = 1 / 4  # of the variables: atoms with so many kinks take a call for each
_MANY_VARIABLES, _FEW_ARGUMENTS = 500, 0.02  # for a sparse master problem, of many small terms
_MANY_ROWS = 1000  # of linear constraints
_MOST_ENTRIES = 2e5  # of the cuts from one evaluation
_LARGEST_MATRIX = 200
_REVIEW_CALLS, _COSTLY_STEP = 20, 1e9  # between two reviews; the latter in multiplications
_SPARSE_SHARE = 0.1
_ALIGNED = 0.05  # the alignment of the changes of slope, from which dilation saves most calls
_DILATION_WAIT = 0.4  # calls for each variable, since it needs about as many to learn
_NEARLY_DONE = 100.0  # times tol
_SMOOTH = (
    smooth.Square, smooth.Power, smooth.Exp, smooth.Log, smooth.Huber, smooth.Logistic,
    quadratic.QuadForm, LogSumExp,
)  # fmt: skip


def first_master(model: Model, options: BundleOptions) -> type[Master]:
    is_wanted = options.exact_atoms
    if is_wanted is False or (is_wanted is None and (options.max_cuts or not _pays(model))):
        return CompiledMaster
    if (obstacle := _obstacle(model)) is not None and is_wanted:
        raise ModelError(f"exact_atoms=True cannot take {obstacle}")
    if is_wanted and _is_separable(model):
        return CompiledMaster  # which keeps them all exact too
    from subgrad.methods.bundle.masters.conic import ConicMaster

    return ConicMaster if obstacle is None else CompiledMaster


def next_master(master: Master, options: BundleOptions, tried: set[type]) -> type[Master] | None:
    """Answer the event REVIEW: the master problem that the counts so far call for, if another."""
    state, model = master.state, master.model
    metric, active = state.proximal.metric, state.cutter.master.active
    state.review_due, state.review_work = state.cuts.now + _REVIEW_CALLS, active.work + _COSTLY_STEP
    rows = state.cuts.row[active.column[: active.size]]
    linear = np.count_nonzero((rows >= state.rows.first_linear) & (rows < state.rows.domain))
    is_costly = active.work - state.called_work > _COSTLY_STEP / 2 and linear > active.size / 2
    if is_costly and options.exact_atoms is None and not options.max_cuts:
        from subgrad.methods.bundle.masters.conic import ConicMaster

        if ConicMaster not in tried and _is_sparse(master) and _obstacle(model) is None:
            return ConicMaster
    is_aligned = metric.alignment > _ALIGNED and not (metric.secant.is_on or metric.is_plain)
    is_early = not state.goal.is_probing and state.goal.gap > _NEARLY_DONE * state.rows.tol
    has_few_terms = state.rows.first_taped < len(metric.probe) and master.holds_separable
    is_due = state.cuts.now >= _DILATION_WAIT * len(metric.probe)
    is_due &= not len(state.rows.separable.weight)  # a full metric cannot hold the kinks
    return DilatedMaster if is_aligned and is_early and is_due and has_few_terms else None


def _is_sparse(master: Master) -> bool:
    matrix = master.layout.linear_rows[0]
    return bool(matrix.nnz <= _SPARSE_SHARE * np.prod(matrix.shape))


def _obstacle(model: Model) -> str | None:
    from subgrad.methods.conic.lowering.rewriter import unsupported

    oracles = [atom for atom in model.atoms if isinstance(atom, Oracle)]
    for atom in oracles:
        if not (atom.travels and is_explicit(atom)):
            return f"{atom}, whose argument is not a matrix times the variables"
    atoms = [atom for atom in model.atoms if not isinstance(atom, Oracle)]
    return unsupported(atoms) if oracles else "a model with no oracle; use method='auto'"


def _pays(model: Model) -> bool:
    n, oracles = model.variable.size, [atom for atom in model.atoms if isinstance(atom, Oracle)]
    if not oracles or (n <= _FEW_COMPILED and all(is_jitted(atom.fn) for atom in oracles)):
        return False  # calls are cheap
    atoms = _cut_atoms(model)
    widths = np.array([sum(each.size for each in atom.args) for atom in oracles])
    entries = np.minimum(widths, n) @ [atom.size for atom in oracles]
    order = max((atom.pencil.order for atom in atoms if isinstance(atom, LambdaMax)), default=0)
    if order > _LARGEST_MATRIX or entries > _MOST_ENTRIES:
        return False
    # Cuts of a cone, or of an atom near the edge of its domain, are poor at any size.
    if order or any(isinstance(atom, Excess) or atom.domain() is not None for atom in atoms):
        return True
    if n <= _FEW_VARIABLES:
        return False
    kinks = sum(
        each.size
        for atom in atoms
        if _has_many_kinks(atom)
        for each in atom.args
        if _couples(each, n)
    )
    if kinks >= _KINK_SHARE * n or (n > _MANY_VARIABLES and widths.max() <= _FEW_ARGUMENTS * n):
        return True
    if not atoms and sum(model.sizes[1:]) < _MANY_ROWS:
        return False  # the compiled master problem keeps linear rows exact too
    arguments = linear_part({each for atom in oracles for each in atom.args}, n)
    return min(arguments.shape[0], len(np.unique(arguments.indices))) <= _SMALL_SHARE * n


def _is_separable(model: Model) -> bool:
    return not _cut_atoms(model) and bool(separable_part(model)[1])


def _cut_atoms(model: Model) -> list[Atom]:
    """The curved atoms for which the compiled master problem would need cuts."""
    held = separable_part(model)[1] if model.variable.size > DENSE_LIMIT else []
    others = [*model.expressions[1:], *(e for a in model.atoms for e in a.args)]
    elsewhere = atoms_of(others) if held else []
    atoms = [a for a in model.atoms if a not in held or a in elsewhere]
    return [a for a in atoms if a.curvature != Curvature.AFFINE and not isinstance(a, Oracle)]


def _has_many_kinks(atom: Atom) -> bool:
    return not isinstance(atom, _SMOOTH) and not (isinstance(atom, Norm2) and atom.size == 1)


def _couples(argument: Expression, n: int) -> bool:
    """Whether kinks in it take many cuts. A full metric learns those of a dense matrix quickly."""
    entries = sum(block.entries for block in argument.blocks)
    is_dense = entries > _SPARSE_SHARE * argument.size * n
    return entries > argument.size and (n > DENSE_LIMIT or not is_dense)

"""Whether the master problem should keep the atoms exact, from the model's structure alone.

A compiled step costs microseconds and an exact one milliseconds, so that pays only where cuts of
the atoms would cost many more calls than the oracles need themselves.
"""

import numpy as np
from numba.extending import is_jitted

from subgrad.errors import ModelError
from subgrad.methods.bundle.masters.compiled import CompiledMaster
from subgrad.methods.bundle.masters.interface import Master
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
from subgrad.model.model import Model

_FEW_VARIABLES = 30  # up to which cuts of anything are cheap
_FEW_COMPILED = 64  # the same if the oracles are compiled
_SMALL_SHARE = 1 / 3  # of the variables: oracles with no more arguments are a small part
_KINK_SHARE = 1 / 4  # of the variables: atoms with so many kinks take a call for each
_MANY_VARIABLES, _FEW_ARGUMENTS = 500, 0.02  # for a sparse master problem, of many small terms
_MANY_ROWS = 1000  # of linear constraints
_MOST_ENTRIES = 2e5  # of the cuts from one evaluation
_LARGEST_MATRIX = 200
_SMOOTH = (
    smooth.Square, smooth.Power, smooth.Exp, smooth.Log, smooth.Huber, smooth.Logistic,
    quadratic.QuadForm, LogSumExp,
)  # fmt: skip


def first_master(model: Model, options: BundleOptions) -> type[Master]:
    is_wanted = options.exact_atoms
    if is_wanted is False or (is_wanted is None and (options.max_cuts or not _pays(model))):
        return CompiledMaster
    from subgrad.methods.bundle.masters.conic import ConicMaster

    if (obstacle := _obstacle(model)) is not None and is_wanted:
        raise ModelError(f"exact_atoms=True cannot take {obstacle}")
    return ConicMaster if obstacle is None else CompiledMaster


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
    atoms = [
        a for a in model.atoms if not isinstance(a, Oracle) and a.curvature != Curvature.AFFINE
    ]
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
    kinks = sum(each.size for atom in atoms if _has_many_kinks(atom) for each in atom.args)
    if kinks >= _KINK_SHARE * n or (n > _MANY_VARIABLES and widths.max() <= _FEW_ARGUMENTS * n):
        return True
    if not atoms and sum(model.sizes[1:]) < _MANY_ROWS:
        return False  # the compiled master problem keeps linear rows exact too
    arguments = linear_part({each for atom in oracles for each in atom.args}, n)
    return min(arguments.shape[0], len(np.unique(arguments.indices))) <= _SMALL_SHARE * n


def _has_many_kinks(atom: Atom) -> bool:
    return not isinstance(atom, _SMOOTH) and not (isinstance(atom, Norm2) and atom.size == 1)


def bundle_engine(model: Model, options: BundleOptions) -> type:
    from subgrad.methods.registry import engine_class

    return engine_class("bundle")

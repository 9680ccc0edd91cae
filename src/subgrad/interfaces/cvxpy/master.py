"""The `master` of "benders", from CVXPY's variables to subgrad's."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp

from subgrad.errors import ModelError
from subgrad.interfaces.cvxpy.translation import Translation


def translated_master(master: Any, problem: Any, translation: Translation, is_reduced: bool) -> Any:
    """The auxiliary variables of rewritten atoms are not linear, so they are in it too."""
    if is_reduced:
        raise ModelError("method 'benders' is for real problems without gp=True")
    is_list = isinstance(master, Iterable) and not isinstance(master, str | cp.Expression)
    known, items = {each.id for each in problem.variables()}, []
    for item in master if is_list else [master]:
        if isinstance(item, cp.Expression) and item.is_affine() and item.variables():
            if not {each.id for each in item.variables()} <= known:
                raise ModelError(f"master has {item}, which is not in the problem")
            item = translation._operand(item)
        items.append(item)
    used = set(translation.problem.variables)
    return items + [each for each in translation.cones.auxiliaries if each in used]

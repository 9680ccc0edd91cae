"""Reading MPS files as problems."""

from pathlib import Path

import numpy as np
from scipy import sparse

import subgrad as sg


def read_mps(path: Path) -> sg.Problem:
    import highspy

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    model = highs.getModel()
    lp, hessian, entries = model.lp_, model.hessian_, model.lp_.a_matrix_
    x = sg.Variable(lp.num_col_, np.array(lp.col_lower_), np.array(lp.col_upper_))
    objective = np.array(lp.col_cost_) @ x + lp.offset_
    if hessian.dim_:
        half = sparse.csc_array((hessian.value_, hessian.index_, hessian.start_), (x.size, x.size))
        objective += 0.5 * sg.quad_form(x, half + half.T - sparse.diags_array(half.diagonal()))
    shape = (lp.num_row_, lp.num_col_)
    matrix = sparse.csc_array((entries.value_, entries.index_, entries.start_), shape).tocsr()
    low, high = np.array(lp.row_lower_), np.array(lp.row_upper_)
    equal = low == high
    above, below = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
    constraints = [
        matrix[equal] @ x == low[equal],
        matrix[above] @ x >= low[above],
        matrix[below] @ x <= high[below],
    ]
    return sg.Problem(objective, constraints)

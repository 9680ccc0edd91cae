"""An array that its user changes in place: the model keeps the old entries, or notices."""

import copy

import numpy as np
import pytest
from scipy import sparse

import subgrad as sg
from subgrad.model.data import LARGEST_COPY
from subgrad.model.shared import changed_among

ROWS = LARGEST_COPY // 4 + 3


def negate_two(entries):
    entries[[4, 8]] *= -1


def swap_two(entries):
    entries[[0, 2**14]] = entries[[2**14, 0]]


def nudge_the_last(entries):
    entries[-1] = np.nextafter(entries[-1], 9)


@pytest.mark.parametrize("change", [negate_two, swap_two, nudge_the_last])
@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_any_change_to_a_shared_matrix_is_seen_through_slices_and_sums(kind, change):
    A, x = kind(np.random.default_rng(0).normal(size=(ROWS, 4)) * [1, 1e18, 1, 1]), sg.Variable(4)
    entries = A.data if sparse.issparse(A) else A.reshape(-1)
    whole = 2 * (A @ x) - 1
    own = [whole, A @ sg.Variable((4, 1))] + [whole[5:9]] * (kind is np.asarray)
    snapshot = copy.deepcopy(whole)
    assert changed_among(own) is None
    change(entries)
    assert all(changed_among([e]) is e for e in own)
    assert changed_among([snapshot, A @ x]) is None


def test_a_change_to_the_pattern_alone_is_seen():
    A = sparse.eye_array(LARGEST_COPY + 1, format="csr")
    e = A @ sg.Variable(A.shape[1])
    A.indices[-1] = 0
    assert changed_among([e]) is e


def test_large_constants_factors_and_quadratic_forms_are_copied():
    v, P = np.ones(LARGEST_COPY + 1), sparse.eye_array(LARGEST_COPY + 1, format="csr")
    x = sg.Variable(len(v))
    atom = sg.maximum(x, v).blocks[0].source
    form = sg.quad_form(x, P).blocks[0].source
    kept = [atom.args[1].offset, (v * x).blocks[0].scale, form.matrix.data]
    v[0] = P.data[0] = -1
    assert [each[0] for each in kept] == [1, 1, 1]


@pytest.mark.parametrize("rows", [50, ROWS])
def test_a_solve_never_mixes_old_cuts_with_new_data(rows):
    A, x = np.ones((rows, 4)), sg.Variable(4, 0, 5)
    loss = sg.oracle(lambda r: (np.abs(r).mean(), np.sign(r) / rows), A @ x - 1)
    first = sg.Problem(loss).solve()
    A *= -1
    again = sg.Problem(loss, [x[0] <= 4])
    if rows == ROWS:
        with pytest.raises(sg.ModelError, match=r"changed in place.*write the expression again"):
            again.solve(warm_start=first, keep_cuts=True)
    else:
        assert again.solve(warm_start=first, keep_cuts=True).fun == pytest.approx(0, abs=1e-6)

import numpy as np
from scipy import sparse

from subgrad.methods.conic.linear_algebra import SparseFactor, front_heights


def upper(corner):
    return sparse.csc_matrix(([1.0, 2.0, corner], ([0, 0, 1], [0, 1, 1])))


def test_a_zero_pivot_is_noticed_in_a_later_factorisation_too():
    assert not SparseFactor().update(upper(4.0), 2)
    factor = SparseFactor()
    assert factor.update(upper(5.0), 2)
    np.testing.assert_allclose(factor.solve(np.array([3.0, 7.0])), [1, 1])
    assert not factor.update(upper(4.0), 2)
    assert not factor.update(upper(3.0), 2)


def test_the_front_of_a_shuffled_band_is_narrow_even_beside_a_dense_line():
    band = sparse.diags_array([1.0] * 5, offsets=range(-2, 3), shape=(500, 500)).tolil()
    band[0, :] = band[:, 0] = 1.0
    order = np.random.default_rng(0).permutation(500)
    assert front_heights(sparse.csr_array(band)[order][:, order]).max() <= 5

import numpy as np
import pytest
from scipy import sparse

from subgrad.methods.conic.semidefinite.gram import GramPlan, add_blocks
from subgrad.methods.conic.semidefinite.packing import Batch, packed_size


@pytest.mark.parametrize(
    ("order", "variables", "density"), [(30, 8, 0.004), (30, 40, 0.05), (8, 60, 1.0), (2, 9, 0.3)]
)
def test_the_newton_matrix_matches_its_definition(order, variables, density):
    rng, size = np.random.default_rng(0), packed_size(order)
    batch = Batch(order, size * np.arange(3))
    rows = sparse.random_array((3 * size, variables), density=density, format="csr", rng=rng)
    roots = rng.normal(size=(3, order, order))
    rotated = np.array([roots.mT @ batch.unpack(each) @ roots for each in rows.T.toarray()])
    expected = np.einsum("ikab,jkab->ij", rotated, rotated)

    plan, by_blocks, by_slopes = GramPlan(batch, rows), 0 * expected, 0 * expected
    add_blocks(plan.columns, plan.congruent(roots), by_blocks)
    plan.add_to(by_slopes, np.ones(3 * size), roots, np.ones_like(roots))
    np.testing.assert_allclose(by_blocks, expected, atol=1e-12 * expected.max())
    np.testing.assert_allclose(by_slopes, expected, atol=1e-12 * expected.max())

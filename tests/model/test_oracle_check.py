import numpy as np
import pytest
from scipy import sparse

import subgrad as sg

A = np.random.default_rng(0).normal(size=(7, 3))


def largest(z):
    return (A @ z).max(), A[(A @ z).argmax()]


@pytest.mark.parametrize("x0", [[0, 0, 0], [1e3, -2, 0.1]])
@pytest.mark.parametrize(
    "fn",
    [
        largest,
        lambda z: (np.abs(z).sum(), np.sign(z)),
        lambda z: (1e9 + z @ z, 2 * z),
        lambda z: tuple(np.float32(part) for part in largest(z)),
    ],
)
def test_sound_oracles_pass(fn, x0):
    check = sg.check_oracle(fn, x0)
    assert check and check.violation == 0


@pytest.mark.parametrize(
    ("fn", "cause"),
    [
        (lambda z: (np.abs(z).sum(), -np.sign(z)), "wrong sign"),
        (lambda z: (-z @ z, -2 * z), "concave"),
        (lambda z: (z @ z, 2.01 * z), "subgradient is wrong"),
        (lambda z: (np.sin(z).sum() + 0.1 * z @ z, np.cos(z) + 0.2 * z), "not convex"),
    ],
)
def test_the_reported_pair_breaks_the_inequality(fn, cause):
    check = sg.check_oracle(fn, [1, 2, -1])
    assert not check and cause in check.message
    value, slope = fn(check.x)
    assert value + slope @ (check.y - check.x) - fn(check.y)[0] == pytest.approx(check.violation)


def test_a_vector_oracle_names_its_row():
    def rows(z):
        return z**2, sparse.diags_array(2 * z * [1, 0.5, 1])

    assert sg.check_oracle(rows, [1, 1, 1], size=3).row == 1


def test_calls_stay_within_the_bounds():
    def entropy(z):
        assert (z >= 0.01).all()
        return z @ np.log(z), np.log(z) + 1

    assert sg.check_oracle(entropy, [0, 1], lower=0.01)


def test_a_wrong_shape_is_named():
    with pytest.raises(sg.OracleError, match=r"shape \(2,\), not \(3,\)"):
        sg.check_oracle(lambda z: (0.0, z[:2]), np.ones(3))

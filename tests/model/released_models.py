"""Models written with the first release's language, whose fingerprints that release recorded.

Matrix products use small whole numbers, so that no linear algebra library rounds them.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import subgrad as sg


def whole(rng, *shape):
    return rng.integers(-3, 4, shape).astype(float)


def distance(z):
    return float(np.abs(z - 1).sum()), np.sign(z - 1), z.copy()


def atoms():
    rng, x = np.random.default_rng(0), sg.Variable(5, lower=0)
    A, b, root = whole(rng, 4, 5), whole(rng, 4), whole(rng, 3, 5)
    e = A @ x - b
    convex = [
        abs(e), sg.pos(e), sg.pinball(e, 0.3), sg.maximum(e, 0.1, abs(x[0])), sg.square(e), e**4,
        sg.power(e, 1.5), sg.exp(e), -sg.log(e), sg.huber(e, 0.7), sg.logistic(e), sg.norm1(e),
        sg.norm2(e), sg.norm_inf(e), sg.sum_squares(e), sg.max(e), sg.max(abs(e)), sg.mean(e),
        sg.log_sum_exp(e), sg.sum_largest(e, 2), sg.sum_largest(e, 4), sg.sum([x[0], abs(e), 2]),
        sg.quad_form(x, root.T @ root), -sg.quad_form(x, -sparse.csr_array(root.T @ root)),
        sg.lambda_max(np.eye(2), [np.ones((2, 2)), np.diag([1, 2])], x[:2]), sg.oracle(distance, e),
        sg.oracle(distance, x, size=2), sg.affine(aslinearoperator(A), x - 1), sg.affine(A, x),
        0 * sg.norm1(x) + x[0], sg.norm2(x[0]), x[:1] + x[1], np.ones((3, 1)) @ x[0],
    ]  # fmt: skip
    return [each <= 0.1 for each in convex] + [e == 0, x <= 1, x[1:] >= x[:-1], sg.sum(x) == 1]


def long_sums():
    """Sums in every order, whose coefficients round differently if the order changes."""
    rng, x = np.random.default_rng(1), sg.Variable(40)
    terms = [rng.random() * x[rng.integers(40)] + rng.random() for _ in range(300)]
    terms += [rng.random() * abs(x[i] - 0.1) for i in range(40)]
    terms += [rng.random(40) @ x for _ in range(5)]
    forward, backward, mixed = sum(terms), 0, 0
    for number, term in enumerate(terms):
        backward = term + backward
        mixed = term + mixed if number % 3 else mixed + term
    halves = sum(terms[:100]) + sum(terms[100:])
    return [e <= 1 for e in (forward, backward, mixed, halves, forward + mixed, 0.3 * forward)]


def wide_selections():
    rng, x = np.random.default_rng(2), sg.Variable(3000)
    parts = [rng.random(4) @ x[rng.choice(3000, 4, replace=False)] for _ in range(60)]
    picked = whole(rng, 3, 6) @ x[::500]
    expressions = [
        parts[0], sum(parts), parts[1] - parts[2] + x[5], parts[3] + rng.random(3000) @ x,
        parts[4] + x[:3], picked, picked[1:], whole(rng, 2, 3) @ picked, sg.sum(x[::7]),
        sparse.csr_array(whole(rng, 2, 3)) @ picked, sg.norm2(picked), x[[3, 4, 5]], x[[-1]],
    ]  # fmt: skip
    return [e <= 1 for e in expressions]


def chains():
    constraints = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        e = sg.Variable(int(rng.choice([1, 4, 90])))
        for _ in range(5):
            e = _step(rng, e)
        constraints.append(e == 0.5)
    return constraints


def _step(rng, e):
    k = e.size
    M, v, picked = whole(rng, rng.choice([1, 3, 70]), k), whole(rng, k), rng.integers(-k, k, 9)
    operations = [
        lambda: M @ e, lambda: e @ M.T, lambda: sparse.csr_array(M) @ e, lambda: v * e,
        lambda: e / 4, lambda: v - 2 * e, lambda: e[picked], lambda: e[k // 3 :], lambda: e[::-2],
        lambda: e[v >= v[0]], lambda: e - e[-1], lambda: e + v * (e @ v), lambda: e + e[::-1],
    ]  # fmt: skip
    return operations[rng.integers(len(operations))]()


FAMILIES = (atoms, long_sums, wide_selections, chains)


def solved():
    """A problem for each kind of array that a result saves, with its oracle or matrix block."""
    x = sg.Variable(3, lower=-2)
    block = sg.lambda_max(np.diag([1, 2]), [np.eye(2), 1 - np.eye(2), np.diag([1, -1])], x)
    black_box = sg.oracle(distance, x)
    rows = [sg.norm2(x) <= 1, sum(x[i] for i in range(3)) == 0.5, x[1:] <= [0.1, 0.3]]
    return {
        "block": (sg.Problem(block, rows), block),
        "oracle": (sg.Problem(black_box, rows), black_box),
    }

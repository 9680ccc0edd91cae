"""A limited-memory BFGS metric (Liu and Nocedal 1989), for where the oracles look smooth.

In scaled variables, with the moves sⱼ as the rows of S, and those and the changes of slope yⱼ as
the rows of W, its factor is I + SᵀCW. Each pair adds a matrix of rank one, which is BFGS's update
in product form. Only the *coupled* variables take part. The others keep a diagonal metric, so a
master problem can stop them at a bound or a kink exactly (two metrics; Gafni and Bertsekas 1984).
"""

import math

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.methods.bundle.vectors import add_multiple, clear, combine, dot, multiply
from subgrad.structs import Struct, Table, routine

MOST_PAIRS, _LEAST_PAIRS, _MOST_ENTRIES = 20, 6, 4_000_000
_LEAST_COSINE = 1e-9  # between a move and its change
# Between two points of a quadratic, each one's cut misses the other's value by half of sᵀy. The
# *asymmetry* of a pair is its departure from that: 0 there, and 1 at a kink through either point.
_MOST_ASYMMETRY = 0.6  # of a pair that is kept
_RECENT, _LASTING = 0.25, 0.06  # the weight of the latest pair in two running means
_SMOOTH = 0.03  # a pair with less looks smooth
_KINKED = 0.4  # a recent mean at which the metric is switched off
# A step across many kinks looks smooth, but the shorter it is the more curved. So it is also
# switched off if gamma falls by this factor while the asymmetry lasts, and then stays off until
# half of that asymmetry is gone.
_COLLAPSE, _ROUGH = 4.0, 0.08
_FIRST_TRIAL = 2  # smooth pairs in a row that switch it on; twice as many after each failure
_MOST_NULL_STEPS = 5  # in a row, so that at one centre the metric grows finitely often
_RECOMPUTED_SHARE = 0.1  # of the variables; when more join or leave, WWᵀ is not updated


class Secant(Struct):
    is_on: bool
    was_rough: bool
    asymmetry: float  # the recent mean
    lasting: float  # the longer one
    mean_gamma: float  # the longer mean of its logarithm
    most_gamma: float  # the largest of that
    watched: int  # pairs since it was switched off
    streak: int  # smooth ones in a row
    trial: int  # how many of those are needed
    nulls: int
    count: int  # of the pairs held
    newest: int
    gamma: float  # sᵀy / yᵀy of the newest, which is t for a whole step
    # The exact master problem cannot take tiny steps, so it proves by long ones. There gamma is
    # |s| / |y|, and null steps in a row only stop the learning.
    is_bold: bool
    is_stale: bool  # WWᵀ must be computed afresh
    coupled: Array  # 1 or 0 for each variable
    pairs: Table  # W, with sⱼ in row 2j and yⱼ after it
    gram: Table  # WWᵀ over the coupled variables
    factor: Table  # C
    inverse: Table  # E, where the factor's inverse is I + SᵀEW
    every: Indices  # the rows of W
    moves: Indices  # and those of S among them
    work: Array  # a number for each variable
    small: Table  # four times a number for each row of W

    def __init__(self, n: int, most_pairs: int) -> None:
        """With n = 0 it is never used."""
        m = min(max(_MOST_ENTRIES // (2 * n), _LEAST_PAIRS), MOST_PAIRS, most_pairs) if n else 0
        self.pairs, self.gram = np.empty((2 * m, n)), np.zeros((2 * m, 2 * m))
        self.factor, self.inverse = np.zeros((2, m, 2 * m))
        self.coupled, self.work, self.small = np.ones(n), np.empty(n), np.zeros((4, 2 * m))
        self.every, self.moves = np.arange(2 * m), np.arange(0, 2 * m, 2)
        self.trial, self.newest = _FIRST_TRIAL, -1


@routine
def switch_off(secant: Secant) -> None:
    secant.streak = 0
    secant.trial *= 2 if secant.is_on else 1
    secant.is_on, secant.watched, secant.count, secant.newest = False, 0, 0, -1


@routine
def judge_pair(secant: Secant, asymmetry: float, is_serious: bool) -> bool:
    """Switch on or off by the latest pair's asymmetry, which is negative if unknown.

    True if the pair is to be kept.
    """
    secant.nulls = 0 if is_serious else secant.nulls + 1
    if asymmetry >= 0.0:
        secant.watched += 1
        secant.streak = secant.streak + 1 if asymmetry < _SMOOTH else 0
        share = min(asymmetry, 1.0)
        secant.asymmetry += max(_RECENT, 1.0 / secant.watched) * (share - secant.asymmetry)
        secant.lasting += max(_LASTING, 1.0 / secant.watched) * (share - secant.lasting)
    if secant.is_on:
        secant.mean_gamma += _LASTING * (math.log(secant.gamma) - secant.mean_gamma)
        secant.most_gamma = max(secant.most_gamma, secant.mean_gamma)
    has_collapsed = secant.most_gamma - secant.mean_gamma > math.log(_COLLAPSE)
    is_kinked = secant.asymmetry > _KINKED or (has_collapsed and secant.lasting > _ROUGH)
    if secant.nulls > _MOST_NULL_STEPS and secant.is_bold and not is_kinked:
        return False
    if secant.is_on and (is_kinked or secant.nulls > _MOST_NULL_STEPS):
        secant.was_rough |= has_collapsed
        switch_off(secant)
        return False
    is_kept = asymmetry <= _MOST_ASYMMETRY and (secant.is_on or asymmetry >= 0.0)
    is_proven = secant.streak >= secant.trial and secant.nulls < _MOST_NULL_STEPS
    if is_kept and is_proven and (not secant.was_rough or secant.lasting < 0.5 * _ROUGH):
        if not secant.is_on:
            secant.is_stale, secant.asymmetry = True, 0.0
        secant.is_on = True
    return is_kept and (secant.is_on or secant.asymmetry < _KINKED)


@routine
def next_slot(secant: Secant) -> int:
    """The row of W for a new move, in place of the oldest."""
    secant.newest = (secant.newest + 1) % len(secant.moves)
    secant.count = max(secant.count, secant.newest + 1)
    return 2 * secant.newest


@routine
def update_gram(secant: Secant, row: int) -> None:
    work, vector, k = secant.work, secant.pairs[row], 2 * secant.count
    for i in range(len(work)):
        work[i] = secant.coupled[i] * vector[i]
    multiply(secant.gram[row], secant.pairs, secant.every[:k], work)
    for other in range(k):
        secant.gram[other, row] = secant.gram[row, other]


@routine
def factorise(secant: Secant) -> None:
    """Compute C and E for H / gamma, from the oldest pair to the newest."""
    gram, factor, inverse, count = secant.gram, secant.factor, secant.inverse, secant.count
    k = 2 * count
    for row in range(k if secant.is_stale else 0):
        update_gram(secant, row)
    secant.is_stale = False
    z, u, pulled = secant.small[0][:k], secant.small[1][:k], secant.small[2][:k]
    for j in range(count):
        clear(factor[j])
        clear(inverse[j])
    for age in range(count):
        j = (secant.newest + 1 + age) % count
        s, y = 2 * j, 2 * j + 1
        if not gram[s, y] > _LEAST_COSINE * math.sqrt(abs(gram[s, s] * gram[y, y])):
            continue
        clear(z)  # B⁻¹s and Bᵀy, each as weights on the rows of W
        clear(u)
        for a in range(count):
            z[2 * a] = dot(inverse[a][:k], gram[s]) + (a == j)
            add_multiple(u, gram[2 * a, y], factor[a][:k])
        u[y] += 1.0
        square = 0.0
        for a in range(count):
            square += z[2 * a] * dot(z, gram[2 * a])
        if not 0.0 < square < math.inf:
            continue
        root = math.sqrt(square / (secant.gamma * gram[s, y]))
        for a in range(k):  # B gains s uᵀ, and the determinant the factor `root`
            pulled[a] = u[a] = root / square * z[a] - u[a] / gram[s, y]
        for a in range(count):
            add_multiple(pulled, dot(u, gram[2 * a]), inverse[a][:k])
        add_multiple(factor[j], 1.0, u)
        for a in range(count):
            add_multiple(inverse[a], -z[2 * a] / root, pulled)


@routine
def couple(secant: Secant) -> bool:
    """Make `work` the coupled variables. True if that is a change, and the factor is then new."""
    wanted, coupled, column, k = secant.work, secant.coupled, secant.small[0], 2 * secant.count
    changes = 0
    for i in range(len(coupled)):
        changes += wanted[i] != coupled[i]
    secant.is_stale |= changes > _RECOMPUTED_SHARE * len(coupled)
    for i in range(len(coupled) if changes else 0):
        if wanted[i] != coupled[i] and not secant.is_stale:
            for a in range(k):
                column[a] = secant.pairs[a, i]
            for a in range(k):
                add_multiple(secant.gram[a], (wanted[i] - coupled[i]) * column[a], column[:k])
        coupled[i] = wanted[i]
    if changes:
        factorise(secant)
    return changes > 0


@routine
def correct(secant: Secant, is_transposed: bool) -> None:
    """Replace `work` by SᵀCW times it, or by the transpose of that."""
    work, count, k = secant.work, secant.count, 2 * secant.count
    products, weights = secant.small[0], secant.small[1]
    rows, others = secant.every[:k], secant.moves[:count]
    if is_transposed:
        rows, others = others, rows
    for i in range(len(work)):
        work[i] *= secant.coupled[i]
    multiply(products, secant.pairs, rows, work)
    clear(weights)
    for a in range(count):
        if is_transposed:
            add_multiple(weights, products[a], secant.factor[a][:k])
        else:
            weights[a] = dot(secant.factor[a][:k], products)
    combine(work, weights, secant.pairs, others)
    for i in range(len(work)):
        work[i] *= secant.coupled[i]

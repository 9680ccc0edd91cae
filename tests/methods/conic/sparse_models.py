"""Everyday sparse models, each written once for subgrad and for CVXPY.

A family takes a `Sketch`, a generator and about how many variables to have. It returns the
objective and the constraints.
"""

import numpy as np
from scipy import sparse

import subgrad as sg


class Sketch:
    """Hands out consecutive parts of one vector, in either library."""

    def __init__(self, lib):
        self.lib = lib

    def variables(self, *parts):
        """Each part is a size, or (size, lower, upper)."""
        parts = [(part, -np.inf, np.inf) if np.isscalar(part) else part for part in parts]
        low, high = (
            np.concatenate([np.broadcast_to(part[k], part[0]) for part in parts]).astype(float)
            for k in (1, 2)
        )
        if self.lib is sg:
            x, self.bounds = sg.Variable(low.size, low, high), []
        else:
            x = self.lib.Variable(low.size)
            sides = [(sign, end, np.isfinite(end)) for sign, end in ((-1, low), (1, high))]
            self.bounds = [s * x[has] <= s * end[has] for s, end, has in sides if has.any()]
        ends = np.cumsum([part[0] for part in parts])
        return [x[end - part[0] : end] for end, part in zip(ends, parts, strict=True)]


def differences(n, order=1):
    matrix = sparse.eye_array(n, format="csr")
    for _ in range(order):
        matrix = matrix[1:] - matrix[:-1]
    return matrix


def grid_differences(side):
    along, same = differences(side), sparse.eye_array(side)
    return sparse.vstack([sparse.kron(along, same), sparse.kron(same, along)], format="csr")


def series(rng, n):
    """A daily cycle, a drift and noise."""
    drift = np.cumsum(rng.normal(size=n)) / np.sqrt(n)
    return np.sin(2 * np.pi * np.arange(n) / 24) + drift + 0.3 * rng.normal(size=n)


def picture(rng, side):
    image = np.zeros((side, side))
    for _ in range(8):
        (top, bottom), (left, right) = np.sort(rng.integers(0, side, (2, 2)))
        image[top:bottom, left:right] += rng.uniform(-1, 1)
    return image.ravel() + 0.2 * rng.normal(size=side * side)


def road_network(rng, nodes):
    """The incidence matrix of arcs, both ways, between near neighbours in a square."""
    from scipy.spatial import Delaunay

    corners = Delaunay(rng.random((nodes, 2))).simplices
    edges = np.unique(np.sort(np.c_[corners.ravel(), np.roll(corners, 1, 1).ravel()]), axis=0)
    same = sparse.eye_array(nodes, format="csr")
    incidence = same[edges[:, 0]] - same[edges[:, 1]]
    return sparse.vstack([incidence, -incidence]).T.tocsr()


def storage(s, rng, size):
    steps, power = size // 3, 10 ** rng.uniform(0, 3)
    price = 50 + 20 * series(rng, steps)
    charge, discharge, level = s.variables(
        (steps, 0, power), (steps, 0, power), (steps + 1, 0, rng.uniform(2, 40) * power)
    )
    balance = level[1:] == 0.999 * level[:-1] + 0.92 * charge - discharge / 0.92
    return price @ (charge - discharge), [balance, level[0] == 0]


def peak_shaving(s, rng, size):
    steps = size // 2
    load = 100 + 30 * series(rng, steps)
    flow, level = s.variables((steps, -25, 25), (steps + 1, 0, rng.uniform(50, 400)))
    cost = 10 * s.lib.max(load + flow) + 0.01 * s.lib.norm1(flow)
    return cost, [level[1:] == level[:-1] + flow, level[0] == level[steps]]


def inventory(s, rng, size):
    products = int(rng.integers(1, 8))
    steps = size // (2 * products)
    count, demand = steps * products, rng.gamma(4, 25, steps * products)
    made, stock = s.variables((count, 0, np.inf), count)
    change = sparse.kron(differences(steps + 1)[:, 1:], sparse.eye_array(products), format="csr")
    hours = sparse.kron(sparse.eye_array(steps), np.ones((1, products)), format="csr")
    cost = rng.uniform(2, 4, count) @ made + s.lib.sum(
        0.2 * s.lib.pos(stock) + 3 * s.lib.pos(-stock)
    )
    return cost, [change @ stock == made - demand, hours @ made <= 112 * products]


def drawdown(s, rng, size):
    steps = size // 2
    returns = 0.01 * rng.normal(size=(steps, 1)) + 0.015 * rng.normal(size=(steps, 20))
    w, a, z, u = s.variables((20, 0, 1), 1, (steps, 0, np.inf), (steps + 1, 0, np.inf))
    rows = [z >= u[1:] - a[0], u[1:] >= u[:-1] - returns @ w, u[0] == 0, s.lib.sum(w) == 1]
    return a[0] + s.lib.sum(z) / (0.05 * steps), rows


def _dynamics(s, rng, size):
    states, inputs = int(rng.integers(2, 9)), int(rng.integers(1, 4))
    steps = size // (states + inputs)
    turn = np.linalg.qr(np.eye(states) + 0.2 * rng.normal(size=(states, states)))[0]
    x, u = s.variables((steps + 1) * states, (steps * inputs, -1, 1))
    A, B = (
        sparse.kron(sparse.eye_array(steps), each, format="csr")
        for each in (0.98 * turn, rng.normal(size=(states, inputs)))
    )
    gusts = 0.3 * rng.normal(size=steps * states)
    return x, u, [x[states:] == A @ x[:-states] + B @ u + gusts, x[:states] == 5]


def tracking(s, rng, size):
    x, u, rows = _dynamics(s, rng, size)
    return s.lib.sum_squares(x) + 0.1 * s.lib.sum_squares(u), rows


def least_fuel(s, rng, size):
    x, u, rows = _dynamics(s, rng, size)
    return s.lib.norm1(u) + s.lib.sum(s.lib.pos(s.lib.abs(x) - 2)), rows


def trend(s, rng, size):
    (x,), order = s.variables(size), int(rng.integers(1, 3))
    bends = s.lib.norm1(differences(size, order) @ x)
    return s.lib.sum_squares(x - series(rng, size)) + 10 ** rng.uniform(0, 2) * bends, []


def robust_trend(s, rng, size):
    (x,), data = s.variables(size), series(rng, size) + 0.2 * rng.standard_t(2, size)
    loss = s.lib.sum(s.lib.huber(x - data)) if rng.random() < 0.5 else s.lib.norm1(x - data)
    return loss + 10 ** rng.uniform(0, 1.5) * s.lib.norm1(differences(size, 2) @ x), []


def monotone_fit(s, rng, size):
    (x,) = s.variables(size)
    data = np.linspace(0, 3, size) + series(rng, size)
    return s.lib.sum_squares(x - data), [x[1:] >= x[:-1]]


def count_trend(s, rng, size):
    (x,), counts = s.variables(size), rng.poisson(np.exp(1 + series(rng, size) / 2))
    return s.lib.sum(s.lib.exp(x)) - counts @ x + 3 * s.lib.norm1(differences(size) @ x), []


def denoising(s, rng, size):
    side = int(size**0.5)
    (x,), image = s.variables(side * side), picture(rng, side)
    loss = s.lib.sum_squares(x - image) if rng.random() < 0.5 else s.lib.norm1(x - image)
    return loss + rng.uniform(0.2, 0.9) * s.lib.norm1(grid_differences(side) @ x), []


def inpainting(s, rng, size):
    side = int(size**0.5)
    (x,), image = s.variables(side * side), picture(rng, side)
    known = np.flatnonzero(rng.random(image.size) < 0.3)
    edges = s.lib.norm1(grid_differences(side) @ x)
    if rng.random() < 0.5:
        return edges, [x[known] == image[known]]
    return edges, [s.lib.norm2(x[known] - image[known]) <= 0.2 * np.sqrt(known.size)]


def cheapest_flow(s, rng, size):
    incidence = road_network(rng, size // 6)
    arcs = incidence.shape[1]
    capacity = rng.uniform(1, 20, arcs)
    (flow,) = s.variables((arcs, 0, capacity))
    supply = incidence @ (capacity * rng.random(arcs) ** 3)
    return rng.uniform(1, 10, arcs) @ flow, [incidence @ flow == supply]


def congestion(s, rng, size):
    incidence = road_network(rng, size // 6)
    nodes, arcs = incidence.shape
    (flow,), supply = s.variables((arcs, 0, np.inf)), rng.normal(size=nodes)
    delay = rng.uniform(1, 3, arcs) @ flow + rng.uniform(0.1, 1, arcs) @ s.lib.square(flow)
    return delay, [incidence @ flow == supply - supply.mean()]


def fair_rates(s, rng, size):
    links, hops = size // 2, rng.integers(1, 6, size)
    users = np.arange(size).repeat(hops)
    used = (rng.integers(links, size=size)[users] + rng.integers(0, 12, users.size)) % links
    (rate,) = s.variables((size, 0, np.inf))
    routes = sparse.csr_array((np.ones(users.size), (used, users)), (links, size))
    return -s.lib.sum(s.lib.log(rate)), [routes @ rate <= rng.uniform(5, 50, links)]


FAMILIES = (
    storage, peak_shaving, inventory, drawdown, tracking, least_fuel, trend, robust_trend,
    monotone_fit, count_trend, denoising, inpainting, cheapest_flow, congestion, fair_rates,
)  # fmt: skip


def family_and_size(seed):
    """Sizes are spread evenly in the logarithm, from 1,000 to 50,000 variables."""
    size = int(1000 * 50 ** np.random.default_rng([seed, 1]).random())
    return FAMILIES[seed % len(FAMILIES)], size


def sparse_model(family, size, seed, lib=sg):
    """A Problem of `lib`, which is subgrad or cvxpy."""
    sketch = Sketch(lib)
    objective, rows = family(sketch, np.random.default_rng(seed), size)
    return lib.Problem(objective if lib is sg else lib.Minimize(objective), rows + sketch.bounds)

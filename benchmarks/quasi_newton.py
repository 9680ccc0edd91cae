"""Peers for large oracles that SciPy does not have."""

import numpy as np
from scipy.linalg.blas import dsymv, dsyr2
from scipy.optimize import minimize


def bfgs(fn, n, target, most_calls):
    """Full BFGS with a weak Wolfe search (Lewis and Overton 2013), until the value is `target`."""
    x, calls = np.zeros(n), 1
    value, slope = fn(x)
    H = np.asfortranarray(np.eye(n) / np.linalg.norm(slope))
    while value > target and calls < most_calls:
        direction, low, high, t = dsymv(-1.0, H, slope), 0.0, np.inf, 1.0
        rate = slope @ direction
        for _ in range(50):
            (new_value, new_slope), calls = fn(x + t * direction), calls + 1
            if new_value > value + 1e-4 * t * rate:
                high = t
            elif new_slope @ direction < 0.9 * rate:
                low = t
            else:
                break
            t = (low + high) / 2 if high < np.inf else 2 * low
        else:
            return
        s, y = t * direction, new_slope - slope
        pulled, product = dsymv(1.0, H, y), s @ y
        H = dsyr2(1 / product, s, (1 + y @ pulled / product) / 2 * s - pulled, a=H, overwrite_a=1)
        x, value, slope = x + s, new_value, new_slope


def multiplier_loop(losses, n, ridge, cap, optimum, penalty=5.0):
    """Minimise the mean loss and a ridge term, with each loss at most `cap`, to 1e-6."""

    def augmented(w):
        values, slopes = losses(w)
        prices = np.maximum(multipliers + penalty * (values - cap), 0)
        value = values.mean() + ridge * (w @ w) / 2 + prices @ prices / (2 * penalty)
        return value, (prices + 1 / len(values)) @ slopes + ridge * w

    w, multipliers = np.zeros(n), np.zeros(10)
    for _ in range(100):
        w = minimize(augmented, w, (), "L-BFGS-B", True, options={"ftol": 1e-12, "gtol": 1e-7}).x
        values = losses(w)[0]
        multipliers = np.maximum(multipliers + penalty * (values - cap), 0)
        error = abs(values.mean() + ridge * (w @ w) / 2 - optimum)
        if max(error, values.max() - cap) <= 1e-6 * max(1, optimum):
            return

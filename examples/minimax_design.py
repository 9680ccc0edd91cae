"""A low-pass filter with the least ripple in its stop band, for a given ripple in its pass band.

    python examples/minimax_design.py [HALF_LENGTH]

The filter is symmetric, so its gain at frequency w is x[0] + x[1] cos(w) + x[2] cos(2w) + ...
Each oracle finds the worst frequency of a whole band exactly, with no grid.
"""

import argparse

import numpy as np
from numpy.polynomial import chebyshev

import subgrad as sg

PASS_BAND, STOP_BAND = (0.0, 0.30 * np.pi), (0.42 * np.pi, np.pi)
PASS_RIPPLE = 0.02

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("half_length", type=int, nargs="?", default=16, help="it has 2n + 1 taps")
degree = parser.parse_args().half_length


def ripple(band, gain):
    """The oracle for the largest distance from `gain` over a band."""
    high, low = np.cos(band)

    def worst_error(x):
        # In cos(w) the gain is a Chebyshev series, which is extreme at an end or a turning point.
        turning_points = chebyshev.chebroots(chebyshev.chebder(x)).real
        cosines = chebyshev.chebvander(np.clip([low, high, *turning_points], low, high), degree)
        errors = cosines @ x - gain
        worst = np.abs(errors).argmax()
        return abs(errors[worst]), np.sign(errors[worst]) * cosines[worst]

    return worst_error


x = sg.Variable(degree + 1, lower=-2, upper=2)
flat = sg.oracle(ripple(PASS_BAND, 1.0), x) <= PASS_RIPPLE
problem = sg.Problem(sg.oracle(ripple(STOP_BAND, 0.0), x), [flat])

if __name__ == "__main__":
    result = problem.solve(tol=1e-8)
    print(f"{result.status} after {result.nfev} calls")
    print(f"stop-band ripple {result.fun:.8f} ({20 * np.log10(result.fun):.2f} dB)")
    print(f"no filter beats  {result.lower_bound:.8f}")
    print(f"0.001 more pass-band ripple would save about {0.001 * result.dual(flat):.6f}")

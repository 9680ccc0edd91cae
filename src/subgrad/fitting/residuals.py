"""What the residuals of one quantile say about the density of the noise at that quantile."""

import numpy as np
from scipy.special import ndtri

from subgrad.arrays import Array
from subgrad.fitting.linear import Setup
from subgrad.fitting.observations import observations
from subgrad.fitting.quantiles import fit_quantiles
from subgrad.fitting.restrictions import restrictions

# A residual counts as 0 up to this share of a large one, which is this quantile of their sizes.
_TIE, _LARGE = 1e-6, 0.9
_NORMAL_IQR = 1.34


def normal_density(z: Array) -> Array:
    return np.exp(-0.5 * np.minimum(np.abs(z), 30.0) ** 2) / np.sqrt(2 * np.pi)


class Residuals:
    """Those of all rows, or of a sample of them. `rows` is the effective number of all rows."""

    def __init__(
        self, level: float, values: Array, weights: Array, rows: float, rounding: float
    ) -> None:
        self.level, self._values, self._weights = level, values, weights
        self.size = float(np.quantile(np.abs(values), _LARGE) or np.abs(values).mean())
        self.tie = _TIE * self.size + rounding
        self.tied_share = float(np.mean(np.abs(values) <= self.tie))
        # Hall and Sheather's (1988) bandwidth, in quantiles, for a level of 95%.
        z = ndtri(level)
        shape = 1.5 * normal_density(z) ** 2 / (2 * z**2 + 1)
        self._bandwidth = float((ndtri(0.975) ** 2 * shape / rows) ** (1 / 3))

    def kernel_width(self) -> float:
        """The bandwidth in the residuals' own units, for Powell's (1991) kernel estimate."""
        level, h, order = self.level, self._bandwidth, self._values.argsort()
        while h >= min(level, 1 - level):
            h /= 2
        values, weights = self._values[order], self._weights[order]
        places = np.cumsum(weights) - (weights + weights[0]) / 2
        low, high = np.interp(np.array([0.25, 0.75]) * places[-1], places, values)
        spread = min(np.sqrt(np.cov(values, aweights=weights)), (high - low) / _NORMAL_IQR)
        return float((ndtri(level + h) - ndtri(level - h)) * spread)

    def sparsity(self, width: int) -> float:
        """1 / density: the median slope of the residuals nearest 0 against their ranks.

        The fit itself holds `width` residuals at 0, and these are left out.
        """
        height = len(self._values)
        zeros = max(width, round(self.tied_share * height))
        count = max(width + 1, int(np.ceil(height * self._bandwidth))) + 1
        nearest = np.abs(self._values).argsort()[zeros : zeros + count]
        nearest = nearest[self._values[nearest].argsort()]
        values, weights = self._values[nearest], self._weights[nearest] / self._weights.mean()
        if len(values) < 2 or not (rise := values[-1] - values[0]) > self.tie:
            return 0.0
        # Scaled to about 1, so that the fit's tolerance is a relative one.
        ranks = (np.cumsum(weights) - weights / 2) / weights.sum()
        data = observations(ranks[:, None], values / rise, None, None)
        setup = Setup(restrictions(None, None, 1), True, {"tol": 1e-9})
        slope = fit_quantiles(data, [0.5], 0.0, setup).coef[0, 0]
        return float(slope * rise * (height - width) / weights.sum())

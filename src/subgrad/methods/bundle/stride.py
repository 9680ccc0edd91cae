"""How long the steps are: the t in |d|² / 2t, after Kiwiel's proximity control."""

# A trial becomes the centre if it achieves this share of the predicted decrease.
SERIOUS = 0.01


class Stride:
    """`ratio` is the achieved decrease over the predicted one."""

    def __init__(self, t: float) -> None:
        self.t = t
        self._streak = 0  # serious steps (positive) or null steps (negative) since t changed

    def after_serious(self, ratio: float) -> None:
        if ratio > 0.5 and self._streak >= 0:
            self.scale(min(_interpolated(ratio), 10.0), streak=1)
        elif self._streak > 3:
            self.scale(2.0, streak=1)
        else:
            self._streak = max(self._streak + 1, 1)

    def after_null(self, ratio: float, proximal_share: float) -> None:
        """`proximal_share` is the part of the predicted decrease that is due to |d|² / t."""
        if ratio < -5:
            self.scale(max(_interpolated(ratio), 0.1), streak=-1)
            return
        if proximal_share < 0.03:
            # The model alone is choosing the trials, which is slow with many variables.
            self.t *= 0.8
        self._streak = min(self._streak - 1, -1)

    def scale(self, factor: float, streak: int = 0) -> None:
        self.t *= factor
        self._streak = streak


def _interpolated(ratio: float) -> float:
    """The best multiple of the step, if the function were quadratic along it."""
    return 0.5 / (1.0 - ratio) if ratio < 1.0 else float("inf")

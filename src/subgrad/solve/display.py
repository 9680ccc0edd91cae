"""Live progress on standard error."""

import math
import sys
from datetime import timedelta

from subgrad.solve.history import Progress

# Lines of a log are this share of the run's time apart, within these seconds.
_SPACING, _LEAST_SECONDS, _MOST_SECONDS = 0.02, 0.05, 10.0


class Display:
    """On a terminal one line that is redrawn, and elsewhere whole lines.

    `total` is the number of steps, if known.
    """

    def __init__(self, method: str, total: int | None, sense: int) -> None:
        self._sense, self._total, self._stream = sense, total, sys.stderr
        self._bar, self._next_line, self._steps_shown = None, 0.0, -1
        if self._stream is not None and self._stream.isatty():
            from tqdm import tqdm

            layout = "{desc}: step {n} [{elapsed}]{postfix}"
            if total:
                layout = "{desc}: {percentage:3.0f}%|{bar}| {n}/{total} [{remaining} left]{postfix}"
            self._bar = tqdm(
                desc=method, total=total, file=self._stream, bar_format=layout, miniters=0
            )

    def show(
        self, method: str, steps: int, seconds: float, in_oracles: float, latest: Progress,
        ending: str = "",
    ) -> None:  # fmt: skip
        """`latest` is of the minimised model, and may be some steps old."""
        if self._bar is not None:
            self._bar.set_description_str(method, refresh=False)
            self._bar.set_postfix_str(self._text(latest, in_oracles / seconds), refresh=False)
            self._bar.update(steps - self._bar.n)
        elif ending or (seconds >= self._next_line and (steps > self._steps_shown or latest.nodes)):
            wait = min(max(_SPACING * seconds, _LEAST_SECONDS), _MOST_SECONDS)
            self._next_line, self._steps_shown = seconds + wait, steps
            count = f"{steps}/{self._total}" if self._total else steps
            head = f"{method}: step {count} [{timedelta(seconds=int(seconds))}]"
            text = self._text(latest, in_oracles / seconds) + (f": {ending}" if ending else "")
            print(f"{head}, {text}", file=self._stream, flush=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _text(self, latest: Progress, share: float) -> str:
        lower, upper = latest.lower_bound, latest.upper_bound
        parts = []
        if upper != latest.fun:
            parts += [f"value {self._sense * latest.fun:.8g}"]
        if latest.infeasibility or self._bar is None:
            parts += [f"infeasibility {latest.infeasibility:.1e}"]
        ends = (lower, upper) if self._sense > 0 else (0.0 - upper, 0.0 - lower)
        parts += ["bounds [{:.8g}, {:.8g}]".format(*ends)]
        if math.isfinite(upper - lower):
            parts += [f"gap {(upper - lower) / max(1.0, abs(upper)):.1e}"]
        if latest.nodes:
            parts += [f"{latest.nodes} nodes"]
        if share:
            parts += [f"oracles {share:.0%}"]
        return ", ".join(parts)

"""Live progress on standard error."""

import sys

from subgrad.solve.history import Progress


class Display:
    """One line that is redrawn a few times a second. `total` is the number of steps, if known."""

    def __init__(self, method: str, total: int | None, sense: int) -> None:
        from tqdm import tqdm

        layout = "{desc}: step {n} [{elapsed}]{postfix}"
        if total:
            layout = "{desc}: {percentage:3.0f}%|{bar}| {n}/{total} [{remaining} left]{postfix}"
        self._sense = sense
        self._bar = tqdm(desc=method, total=total, file=sys.stderr, bar_format=layout, miniters=0)

    def show(self, method: str, steps: int, latest: Progress) -> None:
        self._bar.set_description_str(method, refresh=False)
        text = f"value {self._sense * latest.fun:.8g}, infeasibility {latest.infeasibility:.1e}"
        if latest.gap < float("inf"):
            text += f", gap {latest.gap:.1e}"
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(steps - self._bar.n)

    def close(self) -> None:
        self._bar.close()

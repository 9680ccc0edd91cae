"""The bootstrap of a quantile regression against those of R's quantreg."""

from functools import partial

import numpy as np

from benchmarks.harness import Report, Table, timed
from benchmarks.quantiles import NO_R, in_r, r_setting, sample
from subgrad.estimators import QuantileRegressor

METHOD = """\
200 replicates on the data of the section above, given the fit: a whole call of
`inference(se="bootstrap")`, or of quantreg's `boot.rq`, timed inside R. `pwxy` refits with
exponential weights, as we do, `pxy` draws rows, and `mcmb` runs a Markov chain in place of refits.
In brackets is the mean ratio of its standard errors to ours. The speed-up is over the quickest."""

# Rows, columns, the quantile, and whether the spread is unequal.
PROBLEMS = [
    (30_000, 10, 0.5, False),
    (30_000, 10, 0.1, True),
    (30_000, 10, 0.9, True),
    (1000, 10, 0.5, False),
    (10_000, 40, 0.5, True),
]
PEERS = ("pwxy", "pxy", "mcmb")
_LIMIT = 10


def run(quick: bool) -> Report:
    setting, rows = r_setting(), []
    peers = PEERS if setting else ()
    for height, width, quantile, is_unequal in PROBLEMS[3:4] if quick else PROBLEMS:
        X, y = sample(height, width, is_unequal)
        model = QuantileRegressor(quantile=quantile, alpha=0).fit(X, y)
        model.inference(X, y, "bootstrap", replicates=2)
        seconds, table, _ = timed(partial(model.inference, X, y, "bootstrap"))
        cells, quickest = [], _LIMIT
        for method in peers:
            its_seconds, errors = in_r(X, y, [quantile], f"boot-{method}", _LIMIT)
            quickest = min(quickest, its_seconds)
            ratio = None if errors is None else np.mean(np.roll(errors[0], 1) / table.se)
            cells.append(f"{its_seconds:.3g} ({ratio:.2f})" if ratio else f"over {_LIMIT}")
        label = f"{height:,} × {width}, quantile {quantile}" + ", unequal spread" * is_unequal
        gain = f"{'over ' * (quickest == _LIMIT)}{quickest / seconds:.1f}" if peers else ""
        rows.append([label, f"{seconds:.3g}", *cells, gain])
    header = ["problem", "subgrad", *(f"quantreg {name}" for name in peers), "speed-up"]
    return Report(
        "The bootstrap",
        METHOD if setting else f"{METHOD}\n\n{NO_R}",
        tables=[Table("Seconds", header, rows)],
        packages=[setting] if setting else [],
    )

"""Small SMPS files, and the same programs as arrays for an extensive form."""

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import Bounds, LinearConstraint, milp

CORE = """\
NAME          SHOP
ROWS
 N  COST
 L  BUDGET
 L  STOCK1
 L  STOCK2
 G  NEED
 E  BAND
COLUMNS
    BUY1      COST      2.0            BUDGET    1.0
    BUY1      STOCK1    -1.0
    BUY2      COST      3.0            BUDGET    2.0
    BUY2      STOCK2    -1.0
    USE1      COST      0.5            STOCK1    1.0
    USE1      NEED      1.0            BAND      1.0
    USE2      COST      0.25           STOCK2    1.0
    USE2      NEED      2.0            BAND      -1.0
    RUSH      COST      9.0            NEED      1.0
RHS           RIGHT
    RIGHT     BUDGET    11.0           NEED      6.0
    RIGHT     BAND      1.0            COST      -7.0
RANGES
    RNG       BAND      -2.0
BOUNDS
 UP BND       USE2      3.0
ENDATA
"""
TIME = """\
TIME          SHOP
PERIODS       IMPLICIT
    BUY1      BUDGET                   NOW
    USE1      STOCK1                   LATER
ENDATA
"""
BASE = {
    "need": 6.0, "rush": 9.0, "kept": -1.0, "worth": 2.0, "most": 3.0, "least": 0.0, "band": 1.0,
    "width": -2.0,
}  # fmt: skip
# Each stoch file, with its scenarios as probabilities and changes of BASE.
STOCH = {
    "indep": (
        """\
STOCH         SHOP
INDEP         DISCRETE
* the demand
    RIGHT     NEED      4.0            LATER     0.333
    RIGHT     NEED      8.0            LATER     0.333
    RIGHT     NEED      13.0           LATER     0.333
    BUY1      STOCK1    -0.5                     0.25
    BUY1      STOCK1    -1.0                     0.75
 UP BND       USE2      2.5            LATER     1.0
ENDATA
""",
        [
            (p / 3, {"need": need, "kept": kept, "most": 2.5})
            for need in (4, 8, 13)
            for p, kept in ((0.25, -0.5), (0.75, -1))
        ],
    ),
    "blocks": (
        """\
STOCH         SHOP
BLOCKS        DISCRETE
 BL MARKET    LATER     0.6
    RHS       NEED      9.0            BAND      0.5
    RUSH      COST      4.0
 BL MARKET    LATER     0.4
    RHS       NEED      12.0
    USE2      NEED      3.0
BLOCKS        DISCRETE                 MULTIPLY
 BL TRUCK     LATER     0.5
    RNG       BAND      0.25
 BL TRUCK     LATER     0.5
    RNG       BAND      -1.0
ENDATA
""",
        [
            (p / 2, {"need": need, "band": 0.5, "rush": 4, "worth": worth, "width": width})
            for p, need, worth in ((0.6, 9, 2), (0.4, 12, 3))
            for width in (-0.5, 2)
        ],
    ),
    "scenarios": (
        """\
STOCH         SHOP
SCENARIOS\tDISCRETE ADD
 SC 'LOW ONE' 'ROOT'    0.5\tNOW
    RIGHT     NEED      -2.0           BUDGET    0.0
    'RUSH'    COST      1.5D0
 SC HIGH      'LOW ONE' 0.3            LATER
    RIGHT     NEED      7.0
 LO BND       USE1      1.5
 SC PLAIN     ROOT      0.2            LATER
ENDATA
""",
        [
            (0.5, {"need": 4, "rush": 10.5}),
            (0.3, {"need": 13, "rush": 10.5, "least": 1.5}),
            (0.2, {}),
        ],
    ),
}


def write(folder, stoch=STOCH["indep"][0], core=CORE, time=TIME):
    for suffix, text in (("cor", core), ("tim", time), ("sto", stoch)):
        (folder / f"shop.{suffix}").write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / "shop.cor"


def extensive_optimum(scenarios, first=None, whole=(0, 0, 0, 0, 0)):
    """The least cost, with the first stage fixed at `first` if that is given."""
    cost, lower, upper, low, high, T, W = [2, 3], [0, 0], [np.inf] * 2, [-np.inf], [11], [], []
    if first is not None:
        lower, upper = list(first), list(first)
    for p, changes in scenarios:
        s = BASE | changes
        cost += [0.5 * p, 0.25 * p, s["rush"] * p]
        lower, upper = [*lower, s["least"], 0, 0], [*upper, np.inf, s["most"], np.inf]
        low += [-np.inf, -np.inf, s["need"], s["band"] + min(s["width"], 0)]
        high += [0, 0, np.inf, s["band"] + max(s["width"], 0)]
        T += [[s["kept"], 0], [0, -1], [0, 0], [0, 0]]
        W.append([[1, 0, 0], [0, 1, 0], [1, s["worth"], 1], [1, -1, 0]])
    A = np.vstack([np.pad([1, 2], (0, 3 * len(W))), np.hstack([T, block_diag(*W)])])
    found = milp(
        cost, constraints=LinearConstraint(A, low, high), bounds=Bounds(lower, upper),
        integrality=whole[:2] + whole[2:] * len(W), options={"mip_rel_gap": 0},
    )  # fmt: skip
    return found.fun + 7

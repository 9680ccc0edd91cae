"""The experiments of Dinh and Mai (arXiv:2101.01045), the figures that they report, and ours."""

from typing import NamedTuple

from subgrad.experiments.contender import OURS, Contender


class Experiment(NamedTuple):
    id: int | None  # the paper's; None for an experiment of ours
    problem: str
    steps: int
    delta: float  # PDS's step-size exponent
    table: str

    @property
    def title(self) -> str:
        return self.problem if self.id is None else f"Id {self.id}: {self.problem}"


SETTINGS = (
    Contender("SG", "sg", {}),
    Contender("SingleDSG", "single_dsg", {}),
    Contender("MultiDSG", "multi_dsg", {"rho": 0.5}),
    Contender("PDS s=1", "pds", {"s": 1}),
    Contender("PDS s=1.5", "pds", {"s": 1.5}),
    Contender("PDS s=2", "pds", {"s": 2}),
)

RESTARTED = (
    Contender(f"SingleDSG restarted {OURS}", "single_dsg", {"restart": True}),
    Contender(f"MultiDSG restarted {OURS}", "multi_dsg", {"restart": True}),
    Contender(f"PDS restarted {OURS}", "pds", {"restart": True}),
)

TABLES = {
    "random": "Randomly generated problems",
    "minimax": "Minimax problems with linear rows",
    "lad": "Least absolute deviations",
    "svm": "Support vector machines",
    "sdp": "Semidefinite programs",
    "learning": "Constrained learning",
}

EXPERIMENTS = (
    Experiment(1, "l1-ball-10", 10**4, 0.5, "random"),
    Experiment(2, "l1-ball-100", 10**5, 0.5, "random"),
    Experiment(3, "l1-ball-1000", 10**6, 0.99, "random"),
    Experiment(4, "box-log-10", 10**4, 0.5, "random"),
    Experiment(5, "box-log-100", 10**5, 0.5, "random"),
    Experiment(6, "box-log-1000", 10**5, 0.99, "random"),
    Experiment(7, "mad8", 10**5, 0.5, "minimax"),
    Experiment(8, "wong2", 10**5, 0.5, "minimax"),
    Experiment(9, "wong3", 10**5, 0.5, "minimax"),
    Experiment(10, "lad-10", 10**5, 0.99, "lad"),
    Experiment(11, "lad-100", 10**5, 0.99, "lad"),
    Experiment(12, "lad-1000", 10**5, 0.99, "lad"),
    Experiment(13, "svm-2", 10**4, 0.99, "svm"),
    Experiment(14, "svm-3", 10**4, 0.99, "svm"),
    Experiment(15, "svm-5", 10**4, 0.99, "svm"),
)

# The paper ends by proposing these two methods for semidefinite programs, and tries none.
SEMIDEFINITE_METHODS = ("multi_dsg", "pds")
SEMIDEFINITE = (
    Experiment(None, "max-cut-100", 5000, 0.99, "sdp"),
    Experiment(None, "theta-50", 5000, 0.99, "sdp"),
)
# It proposes them for machine learning too.
ON_BATCHES = (
    Contender(f"MultiDSG on batches {OURS}", "multi_dsg", {}),
    Contender(f"PDS on batches {OURS}", "pds", {}),
)
LEARNING = (
    Experiment(None, "neyman-pearson", 5000, 0.99, "learning"),
    Experiment(None, "fair-svm", 5000, 0.99, "learning"),
)

# The paper's value and infeasibility for each of SETTINGS, where its instance is the same as ours.
REPORTED = {
    7: ((0.5065, 0.0006), (0.4629, 0.0325), (0.5037, 0.0038),
        (0.5073, 0.0), (0.5070, 0.0), (0.5071, 0.0)),
    8: ((653.00, 0.0), (22.352, 0.6159), (23.964, 0.1017),
        (24.305, 0.0013), (24.127, 0.0975), (24.003, 0.1360)),
}  # fmt: skip


def relative_gap(value: float, optimum: float | None) -> float | None:
    """The paper's gap; None where the optimum is not known."""
    if optimum is None:
        return None
    return abs(value - optimum) / (1 + max(abs(value), abs(optimum)))

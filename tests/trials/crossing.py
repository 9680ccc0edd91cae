"""Seeded models that cross the library's features at random, each with a twin for Clarabel.

A feature joins by an entry in a table: a family of functions, a manner of answering, an atom round
an oracle, or a way to run. `Draw.model` writes one model in any of three languages.
"""

import copy
import pickle
import warnings
from functools import partial
from itertools import product
from tempfile import TemporaryDirectory
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import subgrad as sg
from subgrad.interfaces import cvxpy as bridge


def _largest(r):
    return r.max(), np.eye(len(r))[r.argmax()]


# Functions of a residual r: in NumPy with a subgradient, and in CVXPY.
FAMILIES = {
    "largest": (_largest, cp.max),
    "taxicab": (lambda r: (np.abs(r).mean(), np.sign(r) / len(r)), lambda r: cp.norm1(r) / r.size),
    "length": (lambda r: (np.linalg.norm(r), r / (np.linalg.norm(r) or 1.0)), cp.norm2),
    "squares": (lambda r: (r @ r / len(r), 2 * r / len(r)), lambda r: cp.sum_squares(r) / r.size),
}
# Nondecreasing convex functions of a list of oracles, in the language `m`.
WRAPS = {
    "sum": lambda m, f: sum(f),
    "maximum": lambda m, f: m.maximum(*f, 0.1),
    "pos": lambda m, f: sum(m.pos(each - 1) for each in f),
    "square": lambda m, f: m.square(m.pos(sum(f))) / 4,
    "exp": lambda m, f: m.exp(sum(f) / (8 * len(f))),
}
ATOMS = {
    "none": lambda m, r: 0,
    "norm1": lambda m, r: m.norm1(r) / 4,
    "norm_inf": lambda m, r: m.norm_inf(r),
    "huber": lambda m, r: m.sum(m.huber(r)) / 4,
    "squares": lambda m, r: m.sum_squares(r) / 4,
}


class Function:
    """family(A z + b) of the flattened arguments z, on the domain D z <= d."""

    def __init__(self, rng, inside, may_have_domain):
        n, rows = len(inside), rng.integers(2, 2 * min(len(inside), 12) + 3)
        self.family, self.manner = rng.choice(list(FAMILIES)), rng.choice(list(MANNERS))
        self.A = rng.normal(size=(rows, n)) / np.sqrt(n)
        self.b = rng.normal(size=rows) - self.A @ inside
        self.D = rng.normal(size=(3 * (may_have_domain and rng.random() < 0.25), n))
        self.d = self.D @ inside + rng.uniform(0.05, 1, len(self.D))
        self.sign, self.nudges = rng.choice([1, 1, -1]), rng.normal(size=(2, n))

    def become(self, manner, seed):
        """Answer with values alone, or as a mean over samples whose tilts add up to nothing."""
        if manner == "sampled":
            rng = np.random.default_rng(seed)
            self.tilts = rng.normal(size=(rng.choice([3, 130, 1030]), self.A.shape[1])) / 3
            self.tilts -= self.tilts.mean(axis=0)
        self.manner = manner
        return {"samples": len(self.tilts)} if manner == "sampled" else {"subgradient": False}

    def exact(self, z):
        value, slope = FAMILIES[self.family][0](self.A @ z + self.b)
        return value, slope @ self.A

    def as_recourse(self, z):
        """The taxicab family: a scenario for each row, whose y is at least |A z + b|."""
        W = np.c_[np.append([1.0, 1.0], np.zeros(len(self.d)))]
        T = [np.vstack([row, -row, -self.D]) for row in self.A]
        least = np.array([[-level, level, *-self.d] for level in self.b])
        return sg.recourse(z, [1.0], W, T, least, None, lower=None)

    def cut_from(self, z, move):
        """The cut made at z + move: its value at z, and its slope."""
        value, slope = self.exact(z + move)
        return value - slope @ move, slope

    def __call__(self, *given):
        arguments = given[: len(given) - (self.manner in {*INEXACT, "sampled"})]
        z = np.concatenate([each.ravel() for each in arguments])
        if self.manner == "values":
            return self.sign * self.exact(z)[0]

        def shaped(slope):
            parts = np.split(slope, np.cumsum([each.size for each in arguments])[:-1])
            parts = tuple(p.reshape(each.shape) for p, each in zip(parts, arguments, strict=True))
            return parts if len(parts) > 1 else parts[0]

        if self.manner == "sampled":
            (value, slope), tilt = self.exact(z), self.tilts[given[-1]].mean(axis=0)
            return self.sign * (value + tilt @ z), shaped(self.sign * (slope + tilt))
        # Like a subproblem's solver, it has a tolerance.
        if (excess := self.D @ z - self.d).max(initial=0.0) > 1e-9:
            return sg.Infeasible(excess.max(), shaped(self.D[excess.argmax()]))
        cuts = MANNERS[self.manner](self, z, given[-1])
        if self.manner == "pair":
            return self.sign * cuts[0][0], shaped(self.sign * cuts[0][1])
        return [sg.Cut(self.sign * v, shaped(self.sign * g), error) for v, g, error in cuts]


def _nearby(f, z, accuracy):
    """A cut from a point nearby, with all the error that was allowed."""
    for length in 0.3 ** np.arange(30):
        value, slope = f.cut_from(z, length * f.nudges[0])
        if f.exact(z)[0] - value <= accuracy:
            return [(value, slope, accuracy)]
    return [(*f.exact(z), 0.0)]


# How a function answers at z: a list of (value, slope, error).
MANNERS = {
    "pair": lambda f, z, _: [(*f.exact(z), 0.0)],
    "cut": lambda f, z, _: [(*f.exact(z), 0.0)],
    "pooled": lambda f, z, _: [*((*f.cut_from(z, v), np.inf) for v in f.nudges), (*f.exact(z), 0)],
    "nearby": _nearby,
    "lowered": lambda f, z, accuracy: [(f.exact(z)[0] - accuracy, f.exact(z)[1], accuracy)],
}
INEXACT = {"nearby", "lowered"}


class Written(NamedTuple):
    objective: object  # to minimise
    constraints: list
    hidden: list  # what the twin needs for the bounds and the oracles' domains
    variables: list


class Draw:
    """One model, and one way to solve it. The first `whole` entries of x are integer."""

    def __init__(self, seed, whole=0, manners=()):
        self.manners = manners  # that most functions with no domain take in place of their own
        self.seed, rng = seed, np.random.default_rng([seed, 0])
        self.n = n = 140 if rng.random() < 0.02 else rng.integers(1, 16)
        self.order = rng.choice([0, 0, 0, 2, 3, 4])  # of the symmetric matrix X
        self.inside = rng.normal(size=n) * rng.choice([0.3, 1, 3])
        self.region = rng.choice(["box", "box", "lower", "free", "rows", "ball"])
        self.is_infeasible, self.is_maximum = rng.random() < 0.08, rng.random() < 0.3
        self.unit = 10 ** rng.uniform(-1, 2)
        self.exact_atoms = [None, False, True][rng.integers(3)]
        self.language = "cvxpy" if rng.random() < 0.25 else "subgrad"
        self.way = rng.choice(list(WAYS))
        self.has_copy = rng.random() < 0.25  # some functions see a copy of x, tied by an equality
        self.whole = min(whole, n)
        if rng.random() < 0.7:  # otherwise a feasible whole point is a matter of luck
            self.inside[:whole] = self.inside[:whole].round()
        chances = [0.3, 0.02 if self.order or n > 100 else 0.1]  # there "benders" takes seconds
        self.has_recourse, self.has_blocks = np.random.default_rng([seed, 7]).random(2) < chances

    def __repr__(self):
        return str({name: each for name, each in vars(self).items() if name != "inside"})

    def model(self, language):
        """In "subgrad", in "cvxpy" with oracles, or as the "twin" of atoms."""
        m, rng, n = (
            sg if language == "subgrad" else cp,
            np.random.default_rng([self.seed, 1]),
            self.n,
        )
        inside, constraints, hidden = self.inside, [], []
        lower, upper = inside - rng.uniform(0.1, 3, n), inside + rng.uniform(0.1, 3, n)
        bounds = {"box": [lower, upper], "lower": [lower, np.full(n, np.inf)]}.get(self.region)
        if m is sg:
            x = sg.Variable(n, *bounds or (), integer=range(self.whole))
        else:
            is_integer = self.whole and language != "twin"
            x = cp.Variable(n, bounds=bounds, integer=[range(self.whole)] if is_integer else False)
        X = m.Variable((self.order,) * 2, symmetric=True) if self.order else None
        M = rng.normal(size=(max(1, n // 3), n))
        arguments = [([x], inside), ([x[: (n + 1) // 2]], inside[: (n + 1) // 2])]
        y = m.Variable(n) if self.has_copy else x
        constraints += [y == x] * self.has_copy
        arguments += [([y], inside), ([M @ x], M @ inside)]
        if self.order:
            eye = np.eye(self.order)
            arguments += [([X], eye.ravel()), ([x, X], np.append(inside, eye))]

        turns = iter(range(100))

        def function(may_have_domain=True):
            """The expression, and its value at the point inside."""
            args, point = arguments[rng.integers(len(arguments))]
            f = Function(rng, point, may_have_domain)
            if language == "twin":
                z = cp.hstack([cp.vec(each, order="C") for each in args])
                hidden.extend([f.D @ z <= f.d] if len(f.d) else [])
                return FAMILIES[f.family][1](f.A @ z + f.b), f.exact(point)[0]
            if self.has_recourse and f.family == "taxicab" and args[-1].ndim == 1:
                return f.as_recourse(args[0]), f.exact(point)[0]
            oracle = sg.oracle if m is sg else bridge.oracle
            e = tuple(args) if len(args) > 1 else args[0]
            turn, more = next(turns), {}
            if self.manners and not len(f.d) and turn % 4 < 3:
                more = f.become(self.manners[turn % len(self.manners)], [self.seed, turn])
            made = oracle(f, e, concave=bool(f.sign < 0), inexact=f.manner in INEXACT, **more)
            return int(f.sign) * made, f.exact(point)[0]

        wraps = ["sum"] * 3 + list(WRAPS)
        count = rng.choice([1, 1, 2, 3, 10])
        objective = WRAPS[rng.choice(wraps)](m, [function()[0] for _ in range(count)])
        objective += ATOMS[rng.choice(list(ATOMS))](m, x - rng.normal(size=n))
        objective += rng.normal(size=n) / n @ x
        if self.region in ("free", "lower"):  # so that there is a minimum
            objective += [2 * m.norm1(x - inside), m.sum_squares(x) / 2][rng.integers(2)]
            objective += 0 if rng.random() < 0.3 else m.sum_squares(x) / 10
            objective += 3 * count * m.pos(m.norm_inf(x - inside) - 5)
        elif self.region == "rows":
            constraints += [x >= lower, m.sum(x) <= upper.sum()]
        elif self.region == "ball":
            constraints += [m.norm2(x - inside) <= 2]
        for _ in range(rng.choice([0, 0, 1, 2])):
            f, level = function()
            level += rng.uniform(0.05, 0.5)
            constraints += [f <= level if rng.random() < 0.7 else m.pos(f - level + 0.02) <= 0.02]
        if n > 1 and rng.random() < 0.3:
            constraints += [M @ x == M @ inside]
        if self.order:
            C = rng.normal(size=(self.order,) * 2)
            objective += m.sum(m.multiply(C + C.T, X)) / 4
            objective += m.lambda_max(X) if rng.random() < 0.3 else 0
            constraints += [X >> (x[0] - inside[0]) * eye / 4 if rng.random() < 0.5 else X >> 0]
            constraints += [m.trace(X) <= self.order + 1]
        if self.whole:  # so that the twin can try every value
            constraints += [m.abs(x[: self.whole] - inside[: self.whole].round()) <= 1.25]
        if self.is_infeasible:
            f, _ = function(may_have_domain=False)
            constraints += [m.pos(f) + m.abs(x[0] - inside[0]) <= -rng.uniform(0.01, 1)]
        variables = [x] + [X] * bool(self.order) + [y] * self.has_copy
        if self.has_blocks:  # for "benders": each row of u covers a residual in a scenario
            variables.append(u := m.Variable((9, len(M)), name="blocks"))
            objective += m.sum(u) / u.size
            for k, target in enumerate(M @ inside + rng.normal(size=u.shape)):
                constraints += [u[k] >= M @ x - target, u[k] >= 0, m.sum(u[k]) <= 4 * len(M)]
        return Written(self.unit * objective, constraints, hidden, variables)

    def problem(self, written, tilt=0.0):
        m = sg if self.language == "subgrad" else cp
        objective = written.objective + tilt * self.unit * written.variables[0][0]
        goal = m.Maximize(-objective) if self.is_maximum else m.Minimize(objective)
        return m.Problem(goal, written.constraints)

    def run(self, problem, **settings):
        """The Result, and each constraint's multipliers."""
        if self.has_blocks:
            own = problem.variables if self.language == "subgrad" else problem.variables()
            master = [each for each in own if str(each) != "blocks"]
            settings |= {"method": "benders", "master": master}
        elif not self.whole:
            settings |= {"exact_atoms": self.exact_atoms}
        if self.language == "subgrad":
            result = problem.solve(**settings)
            count = len(problem.constraints) * (result.status == "optimal")
            return result, [result.dual(position) for position in range(count)]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            bridge.solve(problem, **settings)
        return problem.solver_stats.extra_stats, [each.dual_value for each in problem.constraints]

    def solve(self):
        written = self.model(self.language)
        return WAYS[self.way](self, partial(self.problem, written))

    def truth(self):
        """The least value of the objective, or inf."""
        twin, middle = self.model("twin"), self.inside[: self.whole].round()
        rows = twin.constraints + twin.hidden
        return min(
            _clarabel(twin.objective, rows + self._held(twin, middle + shift), self.unit, True)
            for shift in product((-1, 0, 1), repeat=self.whole)
        )

    def _held(self, twin, point):
        return [twin.variables[0][: self.whole] == point[: self.whole]] if self.whole else []

    def dual_value(self, multipliers, point):
        """The least value of the Lagrangian within 30 of the point inside, at these integers."""
        twin = self.model("twin")
        lagrangian, (x, *others) = twin.objective, twin.variables
        for row, y in zip(twin.constraints, multipliers, strict=True):
            is_cone = isinstance(row, cp.constraints.PSD)
            lagrangian += (-1 if is_cone else 1) * cp.sum(cp.multiply(y, row.expr))
        box = [cp.abs(each) <= 30 for each in (x - self.inside, *others)]
        return _clarabel(lagrangian, twin.hidden + box + self._held(twin, point), self.unit)


def _clarabel(objective, constraints, unit, is_truth=False):
    problem = cp.Problem(cp.Minimize(objective / unit), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it often stops just short of these tolerances
        try:
            value = problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        except cp.SolverError:
            return unit * problem.solve(cp.CLARABEL, equilibrate_enable=False)
        if is_truth and problem.status == cp.OPTIMAL_INACCURATE:
            # Clarabel can then be off in the seventh digit, which is more than the bounds are.
            second = problem.solve(cp.SCS, eps=1e-11, max_iters=5000, warm_start=False)
            value = second if problem.status == cp.OPTIMAL else value
    return unit * value


def _after(draw, make, tilt, max_iter, **settings):
    """Start from a run that was cut short, or that had another objective."""
    earlier, _ = draw.run(make(tilt), max_iter=max_iter)
    return draw.run(make(), warm_start=earlier, **settings)


def _from_a_file(draw, make):
    """Go on from a checkpoint, in the model built again. Its cuts must pass as that model's."""
    with TemporaryDirectory() as folder, warnings.catch_warnings():
        draw.run(make(), max_iter=6, checkpoint=f"{folder}/run.json")
        warnings.filterwarnings("ignore", "keep_cuts")
        warnings.filterwarnings("error", "keep_cuts.*another function")
        saved, again = sg.load_result(f"{folder}/run.json"), draw.model(draw.language)
        return draw.run(draw.problem(again), warm_start=saved, keep_cuts=True)


def _copied(draw, make, twin_of):
    # CVXPY's own copies are its own affair.
    return draw.run(twin_of(make()) if draw.language == "subgrad" else make())


WAYS = {
    "cold": lambda draw, make: draw.run(make()),
    "warm": partial(_after, tilt=0.05, max_iter=None),
    "kept cuts": partial(_after, tilt=0.05, max_iter=None, keep_cuts=True),
    "resumed": partial(_after, tilt=0.0, max_iter=6, keep_cuts=True),
    "from a file": _from_a_file,
    "copied": partial(_copied, twin_of=copy.deepcopy),
    "pickled": partial(_copied, twin_of=lambda problem: pickle.loads(pickle.dumps(problem))),
}

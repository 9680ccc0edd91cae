"""`sg.minimize` from values alone, beside SciPy's methods that need no derivative."""

import warnings
from collections import defaultdict

import numpy as np
from scipy.optimize import minimize

import subgrad as sg
from benchmarks.harness import Report, Table
from benchmarks.value_problems import KINDS, draw

METHOD = """\
Random convex problems with 2 to 30 variables, from zero, with optima from Clarabel. The error is
the larger of the relative excess and the violation. A status is wrong if it claims success with an
error over 2e-6, or a bound above the optimum, or anything but `optimal` or `stalled`. SciPy's
methods have tight tolerances. Nelder–Mead and Powell get as many calls as subgrad took, and take no
constraints. COBYQA's own work is slow, so it gets at most 1,000 calls, on the first 24 problems."""

_FIRST_SEED, _COBYQA_PROBLEMS, _COBYQA_CALLS = 2000, 24, 1000
_PEERS = {
    "Nelder-Mead": {"adaptive": True, "xatol": 1e-10, "fatol": 1e-10},
    "Powell": {"xtol": 1e-10, "ftol": 1e-10},
    "COBYQA": {"final_tr_radius": 1e-10},
}


def run(quick: bool) -> Report:
    count, ours, everyone = 4 if quick else 300, defaultdict(list), defaultdict(list)
    for number in range(count):
        problem = draw(_FIRST_SEED + number, 4 if quick else 30)
        found = sg.minimize(**problem.arguments)
        error, size = problem.error(found.x), max(1, abs(problem.optimum))
        is_wrong = found.status not in (0, 4) or (found.success and error > 2e-6)
        is_wrong |= found.lower_bound > problem.optimum + 3e-8 * size
        for kind in problem.kind, "all":
            ours[kind].append((found.success, is_wrong, error, found.nfev))
        if not found.success or is_wrong:
            print(
                _FIRST_SEED + number,
                found.result.status,
                f"{error:.1e} {found.gap:.1e}",
                flush=True,
            )
        for name in _PEERS:
            if (theirs := _peer(name, problem, found.nfev, number)) is not None:
                everyone[name].append((problem.error(theirs.x), theirs.nfev, error, found.nfev))
    rows = []
    for kind in *KINDS, "all":
        solved, wrong, errors, calls = np.transpose(ours[kind])
        counts = f"{solved.sum():.0f} of {len(solved)}", f"{wrong.sum():.0f}"
        rows.append([kind, *counts, f"{errors.max():.0e}", f"{np.median(calls):,.0f}"])
    header = ["problems", "end `optimal`", "wrong", "largest error", "median calls"]
    peers = [[name, str(len(each)), *_summary(each)] for name, each in everyone.items()]
    titles = ["peer", "problems", "within 1e-6", "median error", "median calls"]
    tables = [Table("", header, rows), Table("With subgrad's in brackets", titles, peers)]
    return Report("From values alone", METHOD, tables=tables)


def _peer(name, problem, calls, number):
    is_cobyqa = name == "COBYQA"
    if number >= _COBYQA_PROBLEMS if is_cobyqa else problem.arguments["constraints"]:
        return None
    options = _PEERS[name] | {"maxfev": _COBYQA_CALLS if is_cobyqa else calls, "maxiter": 10**6}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return minimize(**problem.arguments, method=name, options=options)


def _summary(measured):
    theirs, their_calls, ours, our_calls = np.transpose(measured)
    yield f"{(theirs <= 1e-6).sum()} ({(ours <= 1e-6).sum()})"
    yield f"{np.median(theirs):.0e} ({np.median(ours):.0e})"
    yield f"{np.median(their_calls):,.0f} ({np.median(our_calls):,.0f})"

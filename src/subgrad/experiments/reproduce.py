"""Running the paper's experiments, with each run saved as it finishes."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import scipy.linalg  # noqa: F401 - its BLAS must be loaded before the limit on threads is set
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from subgrad import catalog
from subgrad.errors import ModelError
from subgrad.experiments.contender import OURS, Contender
from subgrad.experiments.learning import CLASSIFIERS
from subgrad.experiments.paper import (
    EXPERIMENTS,
    LEARNING,
    ON_BATCHES,
    RESTARTED,
    SEMIDEFINITE,
    SEMIDEFINITE_METHODS,
    SETTINGS,
    Experiment,
)
from subgrad.experiments.semidefinite import PROGRAMS
from subgrad.methods.status import Status
from subgrad.solve.history import Progress
from subgrad.solve.result import Result, load_result

AUTO = "auto"
_PROPOSALS = {"sdp": SEMIDEFINITE, "learning": LEARNING}
_QUICK_STEPS = 500
# Rough costs, in products with one entry of a matrix: a step's other work for each variable, and
# an eigenvalue or a batch. A run of `auto` costs about as much as so many steps.
_VECTOR_COST, _EIGENVALUE_COST, _BATCH_COST, _AUTO_STEPS = 50.0, 1e6, 3e5, 4000


@dataclass(frozen=True)
class ExperimentRuns:
    """The runs on one problem. `experiment.steps` is the count that they really used."""

    experiment: Experiment
    sizes: tuple[int, int, int]
    results: dict[str, Result]
    optimum: float | None


class _PlannedRun(NamedTuple):
    experiment: Experiment
    label: str
    entry: catalog.Entry
    arguments: dict[str, Any]
    path: Path
    work: float  # a rough cost, for the order of the runs and the progress bar


def reproduce(
    folder: Path,
    ids: Sequence[int | str],
    *,
    quick: bool,
    jobs: int,
    seed: int,
    verbose: bool,
    published: bool = False,
) -> list[ExperimentRuns]:
    """Do the runs that `folder` does not hold yet, and return them all.

    `ids` are the paper's, or a proposal's name; none means all. With `published`, only the
    paper's own runs.
    """
    chosen = _choose(ids, published)
    chosen = [each._replace(steps=_QUICK_STEPS) if quick else each for each in chosen]
    (folder / "runs").mkdir(parents=True, exist_ok=True)
    settings = SETTINGS if published else SETTINGS + RESTARTED
    plans = [_plan(experiment, settings, seed, folder / "runs") for experiment in chosen]
    pending = [run for plan in plans for run in plan if not _is_saved(run.path)]
    _run_all(sorted(pending, key=lambda run: -run.work), jobs, verbose)
    return [_finding(plan) for plan in plans]


def _choose(ids: Sequence[int | str], published: bool) -> list[Experiment]:
    known = {*_PROPOSALS, *(experiment.id for experiment in EXPERIMENTS)}
    if unknown := [each for each in ids if each not in known]:
        raise ModelError(f"the paper's Ids are 1 to {len(EXPERIMENTS)}, not {unknown[0]}")
    chosen = [each for each in EXPERIMENTS if each.id in ids or not ids]
    proposals = [name for name in _PROPOSALS if name in ids or not (ids or published)]
    return chosen + [each for name in proposals for each in _PROPOSALS[name]]


def _plan(
    experiment: Experiment, settings: Sequence[Contender], seed: int, folder: Path
) -> list[_PlannedRun]:
    if experiment.table == "sdp":
        entry, cost_of_step = PROGRAMS[experiment.problem](seed), _EIGENVALUE_COST
        settings = [each for each in settings if each.method in SEMIDEFINITE_METHODS]
    elif experiment.table == "learning":
        entry, cost_of_step = CLASSIFIERS[experiment.problem](seed), _BATCH_COST
        settings = ON_BATCHES
    else:
        entry = catalog.load(experiment.problem, seed)
        n, _, equalities = entry.problem._model.sizes
        cost_of_step = n * (equalities + _VECTOR_COST)
    stem, work = f"{experiment.problem}_seed{seed}", cost_of_step * experiment.steps
    runs = []
    for label, method, options in settings:
        arguments = {"method": method, "max_iter": experiment.steps, **options}
        if method == "pds" and "restart" not in options and settings is not ON_BATCHES:
            arguments["delta"] = experiment.delta
        name = label.removesuffix(OURS).strip().lower().replace("=", "").replace(" ", "-")
        path = folder / f"{stem}_{name}_{experiment.steps}.json"
        runs.append(_PlannedRun(experiment, label, entry, arguments, path, work))
    if not entry.problem._model.is_known_nonconvex:
        path = folder / f"{stem}_{AUTO}.json"
        runs.append(_PlannedRun(experiment, AUTO, entry, {}, path, cost_of_step * _AUTO_STEPS))
    return runs


def _is_saved(path: Path) -> bool:
    try:
        load_result(path)
    except (OSError, ModelError):
        return False
    return True


def _run_all(runs: list[_PlannedRun], jobs: int, verbose: bool) -> None:
    # Threads, since the kernels release the GIL and runs on one problem then share its data.
    stopping = threading.Event()
    layout = "{percentage:3.0f}%|{bar}| {elapsed} so far, {remaining} left{postfix}"
    total = sum(run.work for run in runs) * (1 + 1e-9)
    bar = tqdm(total=total, disable=not (verbose and runs), bar_format=layout, smoothing=0)
    with bar, threadpool_limits(1), ThreadPoolExecutor(jobs) as pool:
        try:
            futures = [pool.submit(_run_one, run, bar.update, stopping) for run in runs]
            for finished, future in enumerate(as_completed(futures), start=1):
                future.result()
                bar.set_postfix_str(f"{finished} of {len(runs)} runs saved")
        finally:
            stopping.set()
            pool.shutdown(cancel_futures=True)


def _run_one(run: _PlannedRun, advance: Callable[[float], Any], stopping: threading.Event) -> None:
    reported = 0.0

    def watch(progress: Progress) -> bool:
        nonlocal reported
        done = run.work * min(1.0, progress.nit / run.experiment.steps)
        advance(done - reported)
        reported = done
        return stopping.is_set()

    result = run.entry.problem.solve(x0=run.entry.x0, callback=watch, **run.arguments)
    if result.status is not Status.INTERRUPTED:
        result.save(run.path)
        advance(run.work - reported)


def _finding(plan: list[_PlannedRun]) -> ExperimentRuns:
    results = {run.label: load_result(run.path) for run in plan}
    entry, auto = plan[0].entry, results.get(AUTO)
    optimum = auto.fun if auto is not None and auto.status is Status.OPTIMAL else entry.optimum
    return ExperimentRuns(plan[0].experiment, entry.problem._model.sizes, results, optimum)

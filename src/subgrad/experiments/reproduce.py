"""Running the paper's experiments, with each run saved as it finishes."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from subgrad import catalog
from subgrad.errors import ModelError
from subgrad.experiments.paper import EXPERIMENTS, SETTINGS, Experiment
from subgrad.methods.status import Status
from subgrad.solve.history import Progress
from subgrad.solve.result import Result, load_result

AUTO = "auto"
_QUICK_STEPS = 500


@dataclass(frozen=True)
class Finding:
    """The runs on one problem. `experiment.steps` is the count that they really used."""

    experiment: Experiment
    sizes: tuple[int, int, int]
    results: dict[str, Result]
    optimum: float | None


class _Run(NamedTuple):
    experiment: Experiment
    label: str
    entry: catalog.Entry
    arguments: dict[str, Any]
    path: Path
    work: float  # a rough cost, for the order of the runs and the progress bar


def reproduce(
    folder: Path, ids: Sequence[int], *, quick: bool, jobs: int, seed: int, verbose: bool
) -> list[Finding]:
    """Do the runs that `folder` does not hold yet, and return them all."""
    if unknown := sorted(set(ids) - {experiment.id for experiment in EXPERIMENTS}):
        raise ModelError(f"the paper's Ids are 1 to {len(EXPERIMENTS)}, not {unknown[0]}")
    chosen = [each for each in EXPERIMENTS if each.id in ids or not ids]
    chosen = [each._replace(steps=_QUICK_STEPS) if quick else each for each in chosen]
    (folder / "runs").mkdir(parents=True, exist_ok=True)
    plans = [_plan(experiment, seed, folder / "runs") for experiment in chosen]
    pending = [run for plan in plans for run in plan if not _is_saved(run.path)]
    _run_all(sorted(pending, key=lambda run: -run.work), jobs, verbose)
    return [_finding(plan) for plan in plans]


def _plan(experiment: Experiment, seed: int, folder: Path) -> list[_Run]:
    entry = catalog.load(experiment.problem, seed)
    n, _, equalities = entry.problem._model.sizes
    cost_of_step = n * (equalities + 50.0)
    stem = f"{experiment.problem}_seed{seed}"
    runs = []
    for label, method, options in SETTINGS:
        arguments = {"method": method, "max_iter": experiment.steps, **options}
        arguments |= {"delta": experiment.delta} if method == "pds" else {}
        name = label.lower().replace(" s=", "-s")
        path = folder / f"{stem}_{name}_{experiment.steps}.json"
        runs.append(
            _Run(experiment, label, entry, arguments, path, cost_of_step * experiment.steps)
        )
    if not entry.problem._model.is_known_nonconvex:
        path = folder / f"{stem}_{AUTO}.json"
        runs.append(_Run(experiment, AUTO, entry, {}, path, cost_of_step * 4000))
    return runs


def _is_saved(path: Path) -> bool:
    try:
        load_result(path)
    except (OSError, ModelError):
        return False
    return True


def _run_all(runs: list[_Run], jobs: int, verbose: bool) -> None:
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


def _run_one(run: _Run, advance: Callable[[float], Any], stopping: threading.Event) -> None:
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


def _finding(plan: list[_Run]) -> Finding:
    results = {run.label: load_result(run.path) for run in plan}
    entry, auto = plan[0].entry, results.get(AUTO)
    optimum = auto.fun if auto is not None and auto.status is Status.OPTIMAL else entry.optimum
    return Finding(plan[0].experiment, entry.problem._model.sizes, results, optimum)

"""Calling oracles side by side on an executor.

Functions travel in a few fixed batches. A worker keeps each batch that it has used, so they travel
to it once in a solve and may keep state there. A process pool's workers read them from a private
file, and Dask's fetch them. On any other executor a task names its batch, and is sent again with
the functions if it meets a worker that lacks them.

A task is some calls of one batch. Slow calls go singly and the slowest first, so that an idle
worker can take whatever is left. Their times decide only who does the work, never the answers.

Functions whose state is worth much *stay*: there is one batch for each worker, and it is one task.
A process pool gives a task to any worker, so there the worker claims the batch that it had last.
"""

import math
import pickle
import traceback
import warnings
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from copy import deepcopy
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from shutil import rmtree
from tempfile import mkdtemp
from threading import TIMEOUT_MAX, Lock
from time import perf_counter
from typing import Any, NamedTuple
from uuid import uuid4

Functions = Sequence[Callable[..., Any]]

_BATCHES_PER_WORKER = 4  # more balance the load better, and cost more messages
# The seconds of calls that are worth a message of their own.
_TASK_SECONDS, _DASK_TASK_SECONDS = 0.005, 0.1
_FIRST_TASKS_PER_BATCH = 4  # before any call has been timed
_ASSUMED_WORKERS = 16  # of an executor that does not tell
_MOST_REPLACEMENTS = 2  # of a broken pool in one evaluation; then the oracle is taken to be fatal
_KEPT_SOLVES = 4  # whose functions a worker keeps

_NOT_IMPORTABLE = (
    "a new process sees nothing that is defined in a notebook, at a prompt or under "
    "`if __name__ == '__main__':`, so import the function from a file"
)

_deadline = ContextVar("deadline", default=math.inf)
# Calls that a solve has left running in threads. Their functions may be in the next solve.
_abandoned: weakref.WeakKeyDictionary[Executor, list[Future[Any]]] = weakref.WeakKeyDictionary()
# In a worker: by solve and by batch, the copies of the functions that no thread is using.
_resident: OrderedDict[str, dict[int, list[Functions]]] = OrderedDict()
_resident_lock = Lock()


class OutOfTime(KeyboardInterrupt):
    """The time limit passed while calls were on an executor. To an engine it is like Ctrl-C."""


@contextmanager
def calls_limited_to(seconds: float | None) -> Iterator[None]:
    """Stop waiting for an executor after so long, except for a start's values: a run needs them."""
    token = _deadline.set(math.inf if seconds is None else perf_counter() + seconds)
    try:
        yield
    finally:
        _deadline.reset(token)


class Failure(NamedTuple):
    """Stands for the answer of a call that raised."""

    error: Exception

    def __reduce__(self) -> tuple[Any, ...]:
        # An exception that cannot be rebuilt would break the pool, and its message be lost.
        error = self.error
        with suppress(Exception):
            if str(pickle.loads(pickle.dumps(error))) == str(error):
                return type(self), (error,)
        return _failure_like, (type(error).__name__, str(error), getattr(error, "__notes__", []))


def _failure_like(name: str, message: str, notes: list[str]) -> Failure:
    error = type(name, (Exception,), {})(message)
    error.__notes__ = notes
    return Failure(error)


class Unsendable(Failure):
    """Stands for the answer of a function that could not be pickled, or unpickled."""


def worker_count(executor: Executor) -> int:
    """How many calls the executor can run at once."""
    client = _client_of(executor)
    known = sum(client.nthreads().values()) if client else 0
    return known or getattr(executor, "_max_workers", _ASSUMED_WORKERS)


def _client_of(executor: Executor) -> Any:
    """Dask's executor wraps a client, which can keep data on its workers."""
    client = getattr(executor, "_client", executor)
    return client if hasattr(client, "nthreads") else None


class Workers:
    """Runs fixed `functions` on an executor, again and again."""

    def __init__(self, executor: Executor, functions: Functions, stay: bool = False) -> None:
        self._executor: Any = executor
        self._solve, self._functions, self._stay = uuid4().hex, list(functions), stay
        self._client = client = _client_of(executor)
        self._options = getattr(executor, "_kwargs", {}) | {"pure": False} if client else {}
        per_worker = 1 if stay else _BATCHES_PER_WORKER
        self._count = count = min(len(functions), per_worker * worker_count(executor))
        self._batches = [self._functions[batch::count] for batch in range(count)]
        self._stored: list[Any] = []
        if self._client:
            from cloudpickle import dumps

            # Dask sends a task to the worker that has its input, and remakes a lost worker's data.
            self._stored = [client.submit(bytes, dumps(b), **self._options) for b in self._batches]
            self._executor = client.get_executor(**self._options)
        elif isinstance(executor, ProcessPoolExecutor):
            self._stored = self._files()
        elif isinstance(executor, ThreadPoolExecutor):
            self._stored = self._batches
            wait(_abandoned.get(executor, ()))
        self._task_seconds = _DASK_TASK_SECONDS if self._client else _TASK_SECONDS
        guess = _FIRST_TASKS_PER_BATCH * self._task_seconds * count / len(functions)
        self._seconds, self._is_new, self._is_out_of_time = [guess] * len(functions), True, False
        weakref.finalize(self, _resident.pop, self._solve, None)  # where workers are threads

    def call(self, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Each function's answer or Failure; None for those that a Failure cut off."""
        if self._is_out_of_time:  # a function may still be in its last call
            raise OutOfTime
        answers: list[Any] = [None] * len(self._functions)
        left = self._tasks()
        for replacements in range(_MOST_REPLACEMENTS + 1):
            try:
                self._gather(left, arguments, answers)
                break
            except Exception as error:
                is_mendable = isinstance(self._executor, ProcessPoolExecutor)
                is_mendable &= isinstance(error, BrokenProcessPool)
                if not is_mendable or replacements == _MOST_REPLACEMENTS:
                    first = min(task.start for task in left)
                    answers[first] = Failure(self._explained(error) if is_mendable else error)
                    break
                self._replace_pool()
        self._is_new = False
        return answers

    def _tasks(self) -> dict[range, float]:
        """The positions of each task's calls, with their last time; the longest first."""
        tasks, size, count = [], len(self._functions), self._count
        if self._stay:
            return {range(first, size, count): 0.0 for first in range(count)}
        for first in range(count):
            total = 0.0
            for position in range(first, size, count):
                total += self._seconds[position]
                following = position + count
                if following >= size or total + self._seconds[following] > self._task_seconds:
                    tasks.append((range(first, position + 1, count), total))
                    first, total = following, 0.0
        return dict(sorted(tasks, key=lambda task: -task[1]))

    def _files(self) -> list[Path]:
        """A pickle of each batch, or none if one cannot be made: the executor then says why."""
        with suppress(Exception):
            folder = Path(mkdtemp(prefix="subgrad-"))
            weakref.finalize(self, rmtree, folder, ignore_errors=True)
            files = [folder / str(batch) for batch in range(self._count)]
            for file, functions in zip(files, self._batches, strict=True):
                file.write_bytes(pickle.dumps(functions))
            return files
        return []

    def _gather(
        self, left: dict[range, float], arguments: Sequence[Any], answers: list[Any]
    ) -> None:
        pending: dict[Future[Any], range] = {}
        done: SimpleQueue[Future[Any]] = SimpleQueue()

        is_claimed = self._stay and bool(self._stored) and isinstance(self._stored[0], Path)
        claims = Path(mkdtemp(dir=self._stored[0].parent)) if is_claimed else None

        def runner(task: range, with_functions: bool) -> tuple[Callable[..., Any], Any]:
            place, batch = divmod(task.start, self._count)
            functions = self._batches[batch] if with_functions else None
            own, retries = [arguments[k] for k in task], self._options.get("retries") or 0
            run = partial(_run_task, self._solve, batch, place, own, retries)
            return run, self._stored[batch] if self._stored else functions

        def submit(task: range, with_functions: bool) -> None:
            if claims:
                runners = {each: runner(each, True) for each in left}
                future = self._executor.submit(_run_claimed, self._solve, claims, runners)
            else:
                future = self._executor.submit(*runner(task, with_functions))
            pending[future] = task
            future.add_done_callback(done.put)

        deadline = math.inf if self._is_new else _deadline.get()
        try:
            for task in left:
                submit(task, self._is_new)
            while pending:
                future = done.get(timeout=min(max(deadline - perf_counter(), 0.0), TIMEOUT_MAX))
                task, error = pending.pop(future), future.exception()
                if isinstance(error, Exception) and not isinstance(error, BrokenProcessPool):
                    position, answers[position] = self._blamed(error, task)
                    return
                if (found := future.result()) is None:
                    submit(task, True)
                    continue
                if claims:
                    task, found = found
                for position, (answer, seconds) in zip(task, found, strict=False):
                    answers[position], self._seconds[position] = answer, seconds
                del left[task]
        except Empty:
            self._is_out_of_time = True
            raise OutOfTime from None
        finally:
            running = [future for future in pending if not future.cancel()]
            if running and isinstance(self._executor, ThreadPoolExecutor):
                _abandoned[self._executor] = running
            if claims:
                rmtree(claims, ignore_errors=True)

    def _blamed(self, error: Exception, task: range) -> tuple[int, Failure]:
        """If a batch could not travel, blame its function that cannot be pickled or imported."""
        is_unknown = isinstance(error, pickle.UnpicklingError)
        if is_unknown:
            error = pickle.UnpicklingError(f"{error}: {_NOT_IMPORTABLE}")
        for position in range(task.start % self._count, len(self._functions), self._count):
            written = _pickled(self._functions[position])
            if b"__main__" in written if is_unknown else not written:
                return position, Unsendable(error)
        return task.start, Failure(error)

    def _explained(self, error: Exception) -> Exception:
        if not self._is_new or self._executor._mp_context.get_start_method() == "fork":
            return error
        return BrokenProcessPool(
            f"{error} Each new process imports the main script: it must be a file, and solve only "
            "under `if __name__ == '__main__':`."
        )

    def _replace_pool(self) -> None:
        """One lost process breaks a whole ProcessPoolExecutor, so go on with one like it."""
        warnings.warn(
            "a worker process was lost, which breaks the executor; the solve goes on with new "
            "processes of its own",
            RuntimeWarning,
            stacklevel=1,
        )
        old = self._executor
        settings = old._max_workers, old._mp_context, old._initializer, old._initargs
        self._executor = ProcessPoolExecutor(*settings)
        weakref.finalize(self, self._executor.shutdown, wait=False, cancel_futures=True)


def _pickled(function: Any) -> bytes:
    with suppress(Exception):
        return pickle.dumps(function)
    return b""


def _run_claimed(solve: str, claims: Path, runners: dict[range, Any]) -> tuple[range, Any]:
    """In a process of a pool: run one task that no other has claimed, its own last one first."""
    recent = [*reversed(_resident.get(solve, {}))]
    order = sorted(runners, key=lambda task: [*recent, task.start].index(task.start))
    for task in order:
        with suppress(FileExistsError):
            (claims / str(task.start)).touch(exist_ok=False)
            break
    run, sent = runners[task]
    answers = run(sent)
    _resident[solve][task.start] = _resident[solve].pop(task.start)
    return task, answers


def _run_task(
    solve: str,
    batch: int,
    first: int,
    arguments: Sequence[tuple[Any, ...]],
    retries: int,
    sent: Functions | Path | bytes | None,
) -> list[tuple[Any, float]] | None:
    """In a worker: answers and seconds, from a batch's `first` on; None if that is not here."""
    with _resident_lock:
        copies = _resident.setdefault(solve, {}).setdefault(batch, [])
        _resident.move_to_end(solve)
        if len(_resident) > _KEPT_SOLVES:
            _resident.popitem(last=False)
        functions: Any = copies.pop() if copies else sent
    if functions is None:
        return None
    if isinstance(functions, Path | bytes):
        written = functions.read_bytes() if isinstance(functions, Path) else functions
        try:
            functions = pickle.loads(written)
        except (AttributeError, ImportError) as error:
            raise pickle.UnpicklingError(str(error)) from None
    answers = []
    for function, own in zip(functions[first:], arguments, strict=False):
        started = perf_counter()
        answer = _answer(function, own, retries)
        answers.append((answer, perf_counter() - started))
        if isinstance(answer, Failure):
            break
    copies.append(functions)
    return answers


def _answer(function: Callable[..., Any], arguments: tuple[Any, ...], retries: int) -> Any:
    for remaining in range(retries, -1, -1):
        try:
            answer = function(*(deepcopy(arguments) if remaining else arguments))
        except Exception as error:
            # A traceback does not survive pickling.
            error.add_note("".join(traceback.format_tb(error.__traceback__)).rstrip())
            answer = Failure(error)
        else:
            # The next call may reuse its buffers. What cannot be copied is reported when read.
            with suppress(Exception):
                return deepcopy(answer)
            break
    return answer

"""Calling oracles side by side on an executor.

The calls of an evaluation go out in a few fixed batches. A worker keeps the functions of each batch
that it has run, so they travel to it once in a solve and may keep state there. A process pool's
workers read them from a private file, and Dask's fetch them. On any other executor a task names its
batch, and is sent again with the functions if it meets a worker that lacks them.
"""

import pickle
import traceback
import warnings
import weakref
from collections import OrderedDict
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from copy import deepcopy
from functools import partial
from pathlib import Path
from shutil import rmtree
from tempfile import mkdtemp
from threading import Lock
from typing import Any, NamedTuple
from uuid import uuid4

Functions = Sequence[Callable[..., Any]]

_BATCHES_PER_WORKER = 4  # more balance the load better, and cost more messages
_ASSUMED_WORKERS = 16  # of an executor that does not tell
_MOST_REPLACEMENTS = 2  # of a broken pool in one evaluation; then the oracle is taken to be fatal
_KEPT_SOLVES = 4  # whose functions a worker keeps

# In a worker: by solve, and then by batch.
_resident: OrderedDict[str, dict[int, Functions]] = OrderedDict()
_resident_lock = Lock()


class Failure(NamedTuple):
    """Stands for the answer of a call that raised."""

    error: Exception


class Unsendable(Failure):
    """Stands for the answer of a function that could not be pickled."""


class Workers:
    """Runs fixed `functions` on an executor, again and again."""

    def __init__(self, executor: Executor, functions: Functions) -> None:
        self._executor, self._solve = executor, uuid4().hex
        # Dask's executor wraps a client, which can keep data on its workers.
        client: Any = getattr(executor, "_client", executor)
        self._client = client if hasattr(client, "nthreads") else None
        known = sum(client.nthreads().values()) if self._client else 0
        workers = known or getattr(executor, "_max_workers", _ASSUMED_WORKERS)
        count = min(len(functions), _BATCHES_PER_WORKER * workers)
        self._spans = [slice(batch, None, count) for batch in range(count)]
        self._functions, self._size = [functions[span] for span in self._spans], len(functions)
        self._stored: list[Any] = self._files() if isinstance(executor, ProcessPoolExecutor) else []
        self._is_new = True
        weakref.finalize(self, _resident.pop, self._solve, None)  # where workers are threads

    def call(self, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Each function's answer or Failure; None for those after a Failure in their batch."""
        answers: list[Any] = [None] * self._size
        left = set(range(len(self._spans)))
        for replacements in range(_MOST_REPLACEMENTS + 1):
            try:
                gather = self._gather_from_dask if self._client else self._gather
                gather(left, arguments, answers)
                break
            except Exception as error:
                is_mendable = isinstance(self._executor, ProcessPoolExecutor)
                is_mendable &= isinstance(error, BrokenProcessPool)
                if not is_mendable or replacements == _MOST_REPLACEMENTS:
                    answers[min(left)] = Failure(error)
                    break
                self._replace_pool()
        return answers

    def _files(self) -> list[Path]:
        """A pickle of each batch, or none if one cannot be made: the executor then says why."""
        with suppress(Exception):
            folder = Path(mkdtemp(prefix="subgrad-"))
            weakref.finalize(self, rmtree, folder, ignore_errors=True)
            files = [folder / str(batch) for batch in range(len(self._functions))]
            for file, functions in zip(files, self._functions, strict=True):
                file.write_bytes(pickle.dumps(functions))
            return files
        return []

    def _gather(self, left: set[int], arguments: Sequence[Any], answers: list[Any]) -> None:
        def submit(batch: int, with_functions: bool) -> Any:
            functions = self._functions[batch] if with_functions else None
            sent = self._stored[batch] if self._stored else functions
            own = arguments[self._spans[batch]]
            return self._executor.submit(_run_batch, self._solve, batch, sent, own)

        pending: dict[Any, int] = {}
        try:
            for batch in sorted(left):
                pending[submit(batch, self._is_new)] = batch
            self._is_new = False
            while pending:
                for future in wait(pending, return_when=FIRST_COMPLETED).done:
                    batch = pending.pop(future)
                    if (found := self._result(future, batch)) is None:
                        pending[submit(batch, True)] = batch
                    else:
                        answers[self._spans[batch]] = found
                        left.remove(batch)
        finally:
            for future in pending:
                future.cancel()

    def _result(self, future: Any, batch: int) -> list[Any] | None:
        """If a batch could not travel, blame the function that cannot be pickled."""
        error = future.exception()
        if not isinstance(error, Exception) or isinstance(error, BrokenProcessPool):
            return future.result()
        failures: list[Any] = [
            None if _pickles(f) else Unsendable(error) for f in self._functions[batch]
        ]
        return failures if any(failures) else [Failure(error)] * len(failures)

    def _gather_from_dask(
        self, left: set[int], arguments: Sequence[Any], answers: list[Any]
    ) -> None:
        """Dask sends a task to the worker that has its input, and remakes a lost worker's data."""
        from cloudpickle import dumps

        submit = partial(self._client.submit, pure=False)  # type: ignore[union-attr]
        self._stored = self._stored or [submit(bytes, dumps(each)) for each in self._functions]
        futures = [
            submit(partial(_run_batch, self._solve, batch, arguments=arguments[span]), stored)
            for batch, (span, stored) in enumerate(zip(self._spans, self._stored, strict=True))
        ]
        for batch, found in enumerate(self._client.gather(futures)):  # type: ignore[union-attr]
            answers[self._spans[batch]] = found
            left.remove(batch)

    def _replace_pool(self) -> None:
        """One lost process breaks a whole ProcessPoolExecutor, so go on with one like it."""
        warnings.warn(
            "a worker process was lost, which breaks the executor; the solve goes on with new "
            "processes of its own",
            RuntimeWarning,
            stacklevel=1,
        )
        old: Any = self._executor
        settings = old._max_workers, old._mp_context, old._initializer, old._initargs
        self._executor, self._is_new = ProcessPoolExecutor(*settings), True
        weakref.finalize(self, self._executor.shutdown, wait=False, cancel_futures=True)


def _pickles(function: Any) -> bool:
    with suppress(Exception):
        return bool(pickle.dumps(function))
    return False


def _run_batch(
    solve: str,
    batch: int,
    sent: Functions | Path | bytes | None,
    arguments: Sequence[tuple[Any, ...]],
) -> list[Any] | None:
    """In a worker: the answers of a batch, or None if its functions are not here."""
    with _resident_lock:
        batches = _resident.setdefault(solve, {})
        _resident.move_to_end(solve)
        if len(_resident) > _KEPT_SOLVES:
            _resident.popitem(last=False)
    if batch not in batches:
        if sent is None:
            return None
        read = sent.read_bytes() if isinstance(sent, Path) else sent
        batches[batch] = pickle.loads(read) if isinstance(read, bytes) else read
    answers: list[Any] = [None] * len(arguments)
    for place, (function, own) in enumerate(zip(batches[batch], arguments, strict=True)):
        try:
            answers[place] = function(*own)
        except Exception as error:
            # A traceback does not survive pickling.
            error.add_note("".join(traceback.format_tb(error.__traceback__)).rstrip())
            answers[place] = Failure(error)
            break
        # The next call may reuse its buffers. What cannot be copied is reported when it is read.
        with suppress(Exception):
            answers[place] = deepcopy(answers[place])
    return answers

"""What every benchmark shares: timing, memory, and the report that it returns.

A benchmark is a module with ``run(quick: bool) -> Report``. `quick` shrinks it to a smoke test.
``python -m benchmarks NAME [--quick]`` runs one on one thread.
"""

import multiprocessing
import resource
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NamedTuple


@dataclass
class Timing:
    """One solver on one problem. Solvers whose name starts with "subgrad" are ours."""

    problem: str
    solver: str
    seconds: float  # inf only if it was seen to run out of memory
    # The answer's relative error, checked independently of the solver; None if it gave none.
    error: float | None
    # Whether it finished at the accuracy that the comparison requires.
    solved: bool


@dataclass
class Table:
    caption: str
    header: list[str]
    rows: list[list[str]]


@dataclass
class Report:
    """A section of docs/performance.md. `timings` become a table and the performance profile."""

    title: str
    method: str  # a short Markdown paragraph: the data, the peers, the accuracy required
    timings: list[Timing] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    # The peers whose versions are shown: a distribution's name, or a whole text like "CSDP 6.2".
    packages: list[str] = field(default_factory=list)


class Timed(NamedTuple):
    seconds: float
    value: Any  # None if the call was stopped or failed
    finished: bool


def timed(function: Callable[[], Any], limit: float | None = None, repeats: int = 5) -> Timed:
    """The best time of up to `repeats` calls; calls that together pass a second are not repeated.

    With a `limit` the calls run in a forked process, which is stopped then, and the value must
    pickle. Import and warm up beforehand, so that the child does not pay for it.
    """
    if limit is None:
        return _best_of(function, repeats)
    answer = _in_child("fork", limit, _best_of, function, repeats)
    return Timed(limit, None, False) if answer is None else answer


def peak_memory(function: Callable[..., Any], *arguments: Any) -> tuple[int, Any]:
    """Call a module-level function in a new interpreter: its peak resident bytes, and value."""
    answer = _in_child("spawn", None, _with_peak, function, *arguments)
    if answer is None:
        raise RuntimeError(f"{function.__name__} failed in its own process")
    return answer


def peak_bytes() -> int:
    """The peak resident bytes of this process."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux ru_maxrss starts from the parent's peak.
    with open("/proc/self/status") as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def relative_error(value: float, optimum: float) -> float:
    return float(abs(value - optimum) / (1 + abs(optimum)))


def _best_of(function: Callable[[], Any], repeats: int) -> Timed:
    times: list[float] = []
    while len(times) < repeats and sum(times) < 1.0:
        started = perf_counter()
        value = function()
        times.append(perf_counter() - started)
    return Timed(min(times), value, True)


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[int, Any]:
    value = function(*arguments)
    return peak_bytes(), value


def _send(connection: Any, function: Callable[..., Any], *arguments: Any) -> None:
    connection.send(function(*arguments))


def _in_child(start_method: str, limit: float | None, *call: Any) -> Any:
    context: Any = multiprocessing.get_context(start_method)
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_send, args=(sender, *call))
    child.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(limit) else None
    except EOFError:
        return None
    finally:
        child.kill()
        child.join()

"""The Dask cluster of ``subgrad fit``."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import click

from subgrad.extras import require

_CONNECT_SECONDS, _WORKER_SECONDS = 10, 60
_LOOPBACK, _ANY_PORT = "127.0.0.1", "127.0.0.1:0"


def cluster_options(command: Callable[..., Any]) -> Callable[..., Any]:
    options = [
        click.option(
            "--scheduler", metavar="ADDRESS",
            help="Fit Parquet data on this Dask cluster. A folder otherwise starts a local one.",
        ),
        click.option(
            "--workers", type=click.IntRange(min=1), metavar="N",
            help="The local cluster's processes.  [default: one a core]",
        ),
        click.option(
            "--memory-limit", metavar="SIZE",
            help="For each local worker, such as 2GB.  [default: its share of the machine's]",
        ),
    ]  # fmt: skip
    for option in reversed(options):
        command = option(command)
    return command


@contextmanager
def connected(
    scheduler: str | None, workers: int | None, memory_limit: str | None
) -> Iterator[None]:
    """Make a cluster the default during the block: that at `scheduler`, or a new local one."""
    distributed = require("distributed", "dask")
    if scheduler and (workers or memory_limit):
        raise click.UsageError(
            "--workers and --memory-limit are for a local cluster, not --scheduler"
        )
    with ExitStack() as stack:
        cluster = scheduler or stack.enter_context(_local_cluster(workers, memory_limit))
        try:
            client = stack.enter_context(distributed.Client(cluster, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise ValueError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise ValueError(f"no worker joined the cluster in {_WORKER_SECONDS} s") from None
        try:
            yield
        except distributed.KilledWorker:
            raise MemoryError(
                "workers died again and again on the same rows; give each more memory, or write "
                "the files with smaller row groups"
            ) from None


def _local_cluster(workers: int | None, memory_limit: str | None) -> Any:
    from dask.system import CPU_COUNT
    from dask.utils import parse_bytes
    from distributed import LocalCluster

    try:
        limit = "auto" if memory_limit is None else parse_bytes(memory_limit)
    except ValueError:
        raise click.UsageError(f"--memory-limit is {memory_limit!r}, not a size like 2GB") from None
    return LocalCluster(
        n_workers=workers or CPU_COUNT, threads_per_worker=1, memory_limit=limit, host=_LOOPBACK,
        dashboard_address=_ANY_PORT, scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    )  # fmt: skip

"""Whole fits on a Dask cluster, against the same fits in one process."""

import os
import signal
import tempfile
from pathlib import Path
from time import perf_counter

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster, wait

from benchmarks.harness import Report, Table, timed
from subgrad.estimators import QuantileRegressor

WORKERS, CHUNKS = 2, 8
SIZES = [(100_000, 50), (1_000_000, 50), (2_000_000, 20), (4_000_000, 50)]
WORKER_BYTES, FILE_ROWS, FILE_COLUMNS = 500 * 10**6, 50_000, 50
METHOD = f"""\
A whole `QuantileRegressor(alpha=0).fit` of the median. The cluster is {WORKERS} one-thread worker
processes on this machine; the client and the scheduler share their cores. The peer is the same fit
of a NumPy array on one thread. In the first table both have the data in memory before the clock
starts, the workers as {CHUNKS} chunks. Passes include the one that checks the data."""
_LOCAL = {
    "n_workers": WORKERS, "threads_per_worker": 1, "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0", "silence_logs": 100,
}  # fmt: skip


def run(quick: bool) -> Report:
    with LocalCluster(memory_limit=None, **_LOCAL) as local, Client(local):
        _in_memory(20_000, 3)
        rows = [_in_memory(*size) for size in (SIZES[:1] if quick else SIZES)]
    header = ["rows × columns", "one process, s", "cluster, s", "ratio", "passes"]
    tables = [Table("Data that fits in memory.", [*header, "largest difference in coef_"], rows)]
    if not quick:
        caption = (
            f"A Dask data frame of Parquet files, on workers limited to {WORKER_BYTES / 1e9:g} GB "
            "each. In the second run a worker is killed in the middle of the fit."
        )
        header = ["rows × columns", "files, GB", "worker killed", "seconds", "passes", "status"]
        tables.append(Table(caption, [*header, "gap"], _on_disk()))
    return Report("Dask", METHOD, tables=tables, packages=["dask", "pyarrow"])


def _in_memory(height, width):
    rng = da.random.default_rng(0)
    X = rng.uniform(-1, 1, (height, width), chunks=(height // CHUNKS, width)).persist()
    y = (X.sum(axis=1) + rng.laplace(size=height, chunks=height // CHUNKS)).persist()
    wait([X, y])
    spread, held = QuantileRegressor(alpha=0), QuantileRegressor(alpha=0)
    on_cluster = min(timed(lambda: spread.fit(X, y)).seconds for _ in range(2))
    gathered = da.compute(X, y)
    alone = min(timed(lambda: held.fit(*gathered)).seconds for _ in range(2))
    return [
        f"{height:,} × {width}", f"{alone:.2f}", f"{on_cluster:.2f}", f"{on_cluster / alone:.2f}",
        str(1 + spread.result_.nfev), f"{np.abs(spread.coef_ - held.coef_).max():.0e}",
    ]  # fmt: skip


def write_files(folder, least_bytes):
    """Write Parquet files of at least so many bytes, on disk and in memory. Name the features."""
    names = [f"x{k}" for k in range(FILE_COLUMNS)]
    for seed in range(-(-least_bytes // (8 * FILE_ROWS * FILE_COLUMNS))):
        rng = np.random.default_rng(seed)
        X = rng.uniform(-1, 1, (FILE_ROWS, FILE_COLUMNS))
        frame = pd.DataFrame(X, columns=names).assign(y=X.sum(axis=1) + rng.laplace(size=len(X)))
        frame.to_parquet(Path(folder, f"{seed}.parquet"), compression=None, use_dictionary=False)
    return names


def _on_disk():
    rows = []
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(memory_limit=WORKER_BYTES, **_LOCAL) as local,
        Client(local) as client,
    ):
        names = write_files(folder, 3 * WORKERS * WORKER_BYTES)
        sizes = [path.stat().st_size for path in Path(folder).iterdir()]
        frame = dd.read_parquet(folder)
        for kills in (False, True):
            victims = list(client.run(os.getpid).values())[:kills]

            def kill(progress, victims=victims):
                while victims:
                    os.kill(victims.pop(), signal.SIGKILL)

            model = QuantileRegressor(alpha=0, solver_options={"callback": kill})
            started = perf_counter()
            result = model.fit(frame[names], frame["y"]).result_
            rows.append([
                f"{len(sizes) * FILE_ROWS:,} × {FILE_COLUMNS}", f"{sum(sizes) / 1e9:.1f}",
                "yes" if kills else "no", f"{perf_counter() - started:.0f}", str(1 + result.nfev),
                str(result.status), f"{result.gap:.0e}",
            ])  # fmt: skip
    return rows

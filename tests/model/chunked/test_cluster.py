"""Fits on two worker processes, bound to loopback."""

import os
import pickle
import signal
import time

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_worker

import subgrad as sg
from subgrad.estimators import LinearSVC, QuantileRegressor
from subgrad.model.chunked.arrays import streamed

ROWS = 200_000


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 100}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def data():
    rng = da.random.default_rng(0)
    X = rng.normal(size=(ROWS, 3), chunks=(ROWS // 4, 3))
    return X, X @ np.array([1.0, -2.0, 0.5]) + rng.laplace(size=ROWS, chunks=ROWS // 4)


def test_a_fit_matches_the_one_in_memory_and_gathers_few_rows(client, data, monkeypatch):
    X, y = data
    labels = y > 0
    in_memory = LinearSVC(C=0.01).fit(X.compute(), labels.compute())
    gather, sizes = Client.gather, []

    def measured(self, *arguments, **options):
        gathered = gather(self, *arguments, **options)
        sizes.append(len(pickle.dumps(gathered)) / 8)
        return gathered

    monkeypatch.setattr(Client, "gather", measured)
    spread = LinearSVC(C=0.01).fit(X, labels)
    assert spread.result_.status == "optimal"
    assert spread.result_.fun == pytest.approx(in_memory.result_.fun, rel=1e-10)
    assert len(sizes) >= spread.result_.nfev and max(sizes) < X.size / 2


def test_a_fit_survives_the_loss_of_a_worker(client, data):
    X, y = data
    in_memory = QuantileRegressor(alpha=0).fit(X.compute(), y.compute())
    killed = []

    def kill_a_worker_with_data(progress):
        if progress.nit == 1:
            holder = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
            killed.append(client.run(os.getpid, workers=[holder])[holder])
            os.kill(killed[0], signal.SIGKILL)

    options = {"callback": kill_a_worker_with_data}
    spread = QuantileRegressor(alpha=0, solver_options=options).fit(X, y)
    assert killed and spread.result_.status == "optimal"
    assert spread.result_.fun == pytest.approx(in_memory.result_.fun, rel=1e-10)


def test_a_cluster_is_an_executor_too(client):
    x = sg.Variable(2)
    terms = [sg.oracle(lambda z: (abs(z).sum(), np.sign(z)), x - shift) for shift in (1, 2, 7)]
    result = sg.Problem(sum(terms)).solve(executor=client.get_executor(pure=False))
    np.testing.assert_allclose(result.x, 2, atol=1e-4)


def test_results_leave_the_workers_as_they_are_made(client):
    def count_held(position):
        time.sleep(0.02)
        return position, len(get_worker().data)

    before = max(client.run(lambda dask_worker: len(dask_worker.data)).values())
    positions, held = zip(*streamed([dask.delayed(count_held)(k) for k in range(80)]), strict=True)
    assert positions == tuple(range(80))
    assert max(held) - before < 30  # each worker makes about 40

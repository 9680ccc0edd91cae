"""`subgrad fit` and `predict` on a folder of Parquet files, against the same rows in one file."""

import json
from contextlib import nullcontext

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

from subgrad.fitting import parts
from tests.cli.command import run

ROWS = 900


@pytest.fixture
def no_cluster(monkeypatch):
    monkeypatch.setattr("subgrad.cli.cluster.connected", lambda *where: nullcontext())
    monkeypatch.setattr(parts, "_CELLS_PER_PART", 1000)
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def data(tmp_path):
    """The rows as one file, and as a folder in which no file has every level or class."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.normal(size=ROWS), "b": rng.normal(size=ROWS)})
    frame["year"] = np.repeat(["2019", "2020", "2021"], ROWS // 3)
    frame["shop"] = [f"s{k}" for k in np.sort(rng.integers(0, 110, ROWS))]
    frame["w"] = rng.uniform(0.5, 2, ROWS)
    frame["y"] = frame["a"] - frame["b"] + (frame["year"] == "2020") + rng.laplace(size=ROWS)
    frame["kind"] = np.where(frame["y"] > 0, np.where(frame["year"] == "2021", "10", "9"), "01")
    frame.loc[(frame["year"] == "2019") | (rng.random(ROWS) < 0.05), "b"] = np.nan
    folder = tmp_path / "rows"
    for year, rows in frame.groupby("year"):
        (folder / f"year={year}").mkdir(parents=True)
        rows.drop(columns="year").to_parquet(folder / f"year={year}/0.parquet", row_group_size=70)
    (folder / "_SUCCESS").touch()
    frame.to_parquet(tmp_path / "one.parquet")
    return tmp_path / "one.parquet", folder


def fitted(*arguments):
    result = run("fit", *arguments, "--tol", 1e-9, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.mark.parametrize(
    "options",
    [
        "lad --target y --features a,b --encode year --fill-missing --weight w",
        "quantile -q 0.8 --alpha 0.001 --target y --features a,b --encode shop --drop-missing",
        "svm --target kind --features a,year --class-weight balanced -C 0.01",
    ],
)
def test_a_folder_gives_the_model_of_one_file(no_cluster, data, options):
    kind, *options = options.split()
    one, spread = (fitted(kind, path, *options) for path in data)
    for field in ("rows", "columns", "classes", "status"):
        assert spread[field] == one[field]
    assert spread["fun"] == pytest.approx(one["fun"], rel=1e-8)
    assert spread["notes"] == [note for note in one["notes"] if "(the first" not in note]


def test_a_folder_gives_the_standard_errors_of_one_file(no_cluster, data):
    options = "-q 0.3,0.6 --target y --features a --encode year --cluster shop --weight w"
    one, spread = (fitted("quantile", path, *options.split()) for path in data)
    assert spread["fun"] == pytest.approx(one["fun"], rel=1e-8)
    assert spread["inference"]["method"] == one["inference"]["method"]
    errors = [np.array(each["inference"]["se"], float) for each in (one, spread)]
    np.testing.assert_allclose(*errors, rtol=1e-5)
    assert np.isnan(errors[0]).sum() == 2  # the first year's


def test_the_report_and_the_predictions_are_those_of_one_file(no_cluster, data, tmp_path):
    model = tmp_path / "model.json"
    for options in ("lad --target y --features a --weight w", "svm --target kind --features a"):
        kind, *options = options.split()
        one, spread = (run("fit", kind, path, *options, "--save", model).stdout for path in data)
        assert spread.splitlines()[-1][:38] == one.splitlines()[-1][:38]
        one, spread = (run("predict", model, path).stdout for path in data)
        assert spread == one and len(one.splitlines()) == 1 + ROWS


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("lad --target y --features b", "year=2019/0.parquet: column 'b' has"),
        ("lad --target y --features shop", "--encode shop"),
        ("lad --target y --features a --se bootstrap", "in memory"),
        ("lad --target z", "no column 'z'"),
        ("lad --target y --delimiter ;", "Leave out --delimiter"),
        ("svm --target y --features a", "do not look like classes"),
    ],
)
def test_faults_are_named(no_cluster, data, options, message):
    kind, *options = options.split()
    result = run("fit", kind, data[1], *options)
    assert result.exit_code == 2 and message in result.stderr


def test_odd_files_in_a_folder(no_cluster, data, tmp_path):
    folder, options = data[1], ("--target", "y", "--features", "a")
    (folder / "README.md").write_text("rows")
    assert "README.md" in fitted("lad", folder, *options)["notes"][0]
    pd.DataFrame({"y": [1.0]}).to_parquet(folder / "other.parquet")
    assert "other.parquet has no column 'a'" in run("fit", "lad", folder, *options).stderr
    (folder / "other.parquet").write_bytes(data[0].read_bytes()[:-9])
    assert "other.parquet is a damaged" in run("fit", "lad", folder, *options).stderr
    (empty := tmp_path / "empty").mkdir()
    assert "holds no Parquet file" in run("fit", "lad", empty, *options).stderr
    assert "is none" in run("fit", "lad", folder / "README.md", "--workers", 1).stderr


def test_a_local_cluster_and_a_scheduler(data):
    options = "--target", "y", "--features", "a"
    optimum = fitted("lad", data[0], *options)["fun"]
    local = fitted("lad", data[1], *options, "--workers", 1, "--memory-limit", "1GB")
    assert local["fun"] == pytest.approx(optimum, rel=1e-8)
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with LocalCluster(n_workers=1, processes=False, silence_logs=100, **where) as cluster:
        given = fitted("lad", data[1], *options, "--scheduler", cluster.scheduler_address)
        assert given["fun"] == pytest.approx(optimum, rel=1e-8)
        assert cluster.scheduler.n_tasks > 0
        both = run("fit", "lad", data[1], "--scheduler", cluster.scheduler_address, "--workers", 1)
        assert both.exit_code == 2 and "local cluster" in both.stderr

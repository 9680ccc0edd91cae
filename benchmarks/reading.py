"""How fast data files are read, beside pandas, NumPy and scikit-learn."""

import tempfile
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks.harness import Report, Table, peak_memory, timed

METHOD = """\
Each reader runs in a new process, with its imports done and the file in the page
cache; the time is the best of {repeats}, and the memory is the process's peak. The tables have 20
columns of normal numbers with four decimals, and every column is converted to floats and kept. Both
we and pandas use several threads by default, so both are held to one, and then to two.
`read_sdpa` also checks and sorts the entries and builds the problem, while `np.loadtxt` gets the
entry lines alone. The readers' sums of all numbers must agree. Growth is our time over our time on
a tenth of the size.

The second table has 15 columns, and the best of up to 15 runs in one process. *Mixed* is six
columns of such fractions, seven of whole numbers with 2% of their cells empty, and two of words."""

REPEATS = 3
COLUMNS = 20
ORDER = 2000  # of the semidefinite block


def run(quick: bool) -> Report:
    size = 2_000 if quick else 1_000_000
    pandas = "`pandas.read_csv`"
    cases = [
        (f"CSV, {size:,} × {COLUMNS}", _write_csv, size, _our_table, pandas, _pandas),
        ("the same with `;` and decimal commas", _write_semicolons, size, _our_table, pandas,
         _pandas_semicolons),
        (f"SDPA, {size:,} entries", _write_sdpa, size, _our_sdpa, "`np.loadtxt`", _loadtxt),
        (f"LIBSVM, {size // 5:,} rows of {COLUMNS} pairs", _write_libsvm, size // 5, _our_libsvm,
         "`load_svmlight_file`", _svmlight),
    ]  # fmt: skip
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        files = small, large = Path(folder, "small"), Path(folder, "large")
        for name, write, count, ours, peer_name, peer in cases:
            write(small, count // 10)
            write(large, count)
            for threads in (1, 2) if peer_name == pandas and not quick else (1,):
                memory, (tenth, seconds, total) = peak_memory(_measure, ours, threads, *files)
                its_memory, (_, its_seconds, its_total) = peak_memory(
                    _measure, peer, threads, *files
                )
                np.testing.assert_allclose(total, its_total, rtol=1e-9)
                rows.append([
                    name, str(threads), peer_name, f"{seconds:.2f}", f"{its_seconds:.2f}",
                    f"{seconds / its_seconds:.2f}", f"{memory / 1e6:.0f}",
                    f"{its_memory / 1e6:.0f}", f"{seconds / tenth:.1f}",
                ])  # fmt: skip
    header = ["file", "threads", "peer", "our s", "its s", "ratio", "our MB", "its MB", "growth"]
    table = Table("Time and peak memory", header, rows)
    method, packages = METHOD.format(repeats=REPEATS), ["pyarrow", "pandas", "scikit-learn"]
    return Report("Reading files", method, tables=[table, _by_size(quick)], packages=packages)


def _by_size(quick):
    import pandas
    import pyarrow

    rows, threads_before = [], pyarrow.cpu_count()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        for size in (2_000,) if quick else (10_000, 50_000, 150_000, 1_000_000):
            for kind in ("fractions", "whole numbers", "mixed"):
                path.write_text(_text(_columns(kind, size), ","))
                rows.append([f"{size:,}", kind])
                for threads in (1, 2):
                    pyarrow.set_cpu_count(threads)
                    with pandas.option_context("mode.max_threads", threads):
                        ours, its = (
                            timed(partial(f, path), None, 15) for f in (_our_mixed, _pandas)
                        )
                    for own, other in zip(ours.value, its.value, strict=True):
                        np.testing.assert_array_equal(own, other.to_numpy(own.dtype))
                    rows[-1] += [f"{1e3 * ours.seconds:.0f}", f"{1e3 * its.seconds:.0f}"]
                    rows[-1].append(f"{ours.seconds / its.seconds:.2f}")
    pyarrow.set_cpu_count(threads_before)
    header = ["rows", "columns", "ours", "pandas", "ratio", "ours, two threads", "pandas", "ratio"]
    return Table("Milliseconds by size", header, rows)


def _columns(kind, size):
    import polars

    rng, columns = np.random.default_rng(1), {}
    for k in range(15):
        if kind == "fractions" or (kind == "mixed" and k < 6):
            columns[f"x{k}"] = _numbers(rng, size)
        elif kind == "mixed" and k >= 13:
            columns[f"word{k}"] = polars.Series(["north", "south east", "west"])[
                rng.integers(3, size=size)
            ]
        else:
            whole = polars.Series(rng.integers(10 ** (1 + k % 5), size=size))
            empty = np.flatnonzero(rng.random(size) < 0.02 * (kind == "mixed"))
            columns[f"n{k}"] = whole.scatter(empty, None)
    return columns


def _our_mixed(path):
    import subgrad as sg

    table = sg.read_table(path)
    return [(table.labels if "word" in name else table.numbers)(name) for name in table.names]


def _measure(read, threads, small, large):
    """The best time on each file, and the sum of the large one's numbers."""
    if read is _our_table:
        import pyarrow

        pyarrow.set_cpu_count(threads)
    elif read in (_pandas, _pandas_semicolons):
        import pandas

        pandas.set_option("mode.max_threads", threads)
    read(small)
    best = []
    for path in (small, large):
        times = []
        for _ in range(REPEATS):
            content = None  # so that two copies are never held
            started = perf_counter()
            content = read(path)
            times.append(perf_counter() - started)
        best.append(min(times))
    if read is _our_sdpa:
        from subgrad.io.sdpa_text import parse_sdpa

        content = [parse_sdpa(large.read_text(), large.name).value]
    return *best, sum(abs(part).sum() for part in content)


def _our_table(path):
    import subgrad as sg

    table = sg.read_table(path)
    return [table[name] for name in table.names]


def _pandas(path, **options):
    import pandas

    return [column for _, column in pandas.read_csv(path, **options).items()]


def _pandas_semicolons(path):
    return _pandas(path, sep=";", decimal=",")


def _our_sdpa(path):
    import subgrad as sg

    return sg.read_sdpa(path)


def _loadtxt(path):
    return [np.loadtxt(path.with_suffix(".entries"))[:, 4]]


def _our_libsvm(path):
    from subgrad.io.data_files import read_data

    return [read_data(path).matrix]


def _svmlight(path):
    from sklearn.datasets import load_svmlight_file

    return [load_svmlight_file(path)[0]]


def _text(columns, separator, **options):
    import polars

    return polars.DataFrame(columns).write_csv(separator=separator, **options)


def _numbers(rng, count):
    return (100 * rng.normal(size=count)).round(4)


def _write_csv(path, rows, separator=",", **options):
    rng = np.random.default_rng(0)
    columns = {f"x{column}": _numbers(rng, rows) for column in range(COLUMNS)}
    path.write_text(_text(columns, separator, **options))


def _write_semicolons(path, rows):
    _write_csv(path, rows, ";", decimal_comma=True)


def _write_sdpa(path, count):
    """Matrices of 1,000 entries in one block, in the order in which programs write them."""
    rng = np.random.default_rng(0)
    upper = np.array(np.triu_indices(ORDER)) + 1
    variables = max(1, count // 1000)
    matrix, cell = np.divmod(
        np.sort(rng.choice((variables + 1) * upper.shape[1], count, replace=False)), upper.shape[1]
    )
    fields = [matrix, np.ones(count, int), *upper[:, cell], _numbers(rng, count)]
    entries = _text(dict(zip("mbijv", fields, strict=True)), " ", include_header=False)
    path.with_suffix(".entries").write_text(entries)
    path.write_text(f"{variables}\n1\n{ORDER}\n{'1.0 ' * variables}\n{entries}")


def _write_libsvm(path, rows):
    rng = np.random.default_rng(0)
    columns = {"label": rng.choice([-1, 1], rows)}
    for k in range(COLUMNS):
        columns[f"index{k}"] = 1 + 500 * k + rng.integers(500, size=rows)
        columns[f"colon{k}"] = np.full(rows, ":")
        columns[f"value{k}"] = _numbers(rng, rows)
    path.write_text(_text(columns, " ", include_header=False).replace(" : ", ":"))

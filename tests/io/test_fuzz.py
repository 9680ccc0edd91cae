"""Damaged files give a result or an error that names the file, and nothing else."""

import gzip
import random
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from subgrad.fitting.saved import load_model
from subgrad.io import records, source
from subgrad.io.columns import Table
from subgrad.io.data_files import read_data
from subgrad.io.errors import DataError
from subgrad.io.sdpa_text import parse_sdpa
from subgrad.io.text import read_text

TABLES = [
    b"x,y,kind\n1.5,2,a\n-3,4e2,b\n5,NA,a\n",
    'Prices;;\r\n;;\r\nsize;price;town\r\nm2;€;\r\n1,5;1.200,5 €;"Malmö; S"\r\n(2);..;x\r\n'
    "Total;3;\r\nSource: a survey\r\n".encode(),
    b'"a" "y"\n"2" 1 2\n"5"  2\t4\n"9" 3 7\n',
    b'Country,1990,2000,2010,\nA,1,2%,"3,5",\n"B\nC", 2 , "3",$5,\n',
    "x\ty\n1,234\t2\n5\t4,5\n".encode("utf-16"),
    b'sep=|\n# x|y\n"1|2"\n3|4\n',
    b"x;y;kind\n" + b'1,5;-2,25;"a"\n3,5;NA;b\n' * 15,
    gzip.compress(b"1 2\n3 4\n", mtime=0),
    b"+1 qid:3 4:2\t7:1e-3 # why\n\n-1\n2 1:.5\n",
]
SDPA = [
    b'"title\n2 = m\n2\n{2, -2}\n1.0 4.0\n0 1 1 2 -1.0\n1 1 1 1 1D0\n2 1 2 2 1 * why\n1 2 1 1 1\n',
    b"2\n1\n3\n1 2\n0 1 1 2 -1.0\n0 1 2 1 -1.0\n1 1 1 1 1\n2 1 3 3 2.5\n",
]
MODELS = [(Path(__file__).parents[1] / "fitting" / "model_format_2.json").read_bytes()]
LINES = [{"comment": "#", "header_line": 2}, {"last_line": 3}, {"missing": ("2", "a")}]
JUNK = [
    *(bytes([byte]) for byte in b'\0\t\n\n\r\x1a\x1f\x85\xff "",,;;|..:#*-+(){}[]eD%$09'),
    *(text.encode() for text in ("", "²٣", "１", "\u00a0", "\u2028", "\ufeff", "−", "Total", "# ")),
    b"9" * 400, b"1e999", b"nan", b"null", b"\n\n", b"\n*INTEGER\n*1\n",
]  # fmt: skip


def damaged(rng, content):
    content = bytearray(content)
    for _ in range(rng.randint(1, 4)):
        start = rng.randint(0, len(content))
        if rng.random() < 0.1:
            del content[start:]
            continue
        copied = content[rng.randint(0, len(content)) :][:14]
        new = rng.choice([rng.choice(JUNK), rng.choice(JUNK), rng.randbytes(1), copied])
        content[start : start + rng.choice([0, 0, 1, 1, 2, 12])] = new
    return bytes(content)


def use_data(path, rng):
    options = rng.choice(
        [{}] * 6 + [{"header_line": 0}, {"header_line": 2}, {"delimiter": " "}, *LINES]
    )
    data = read_data(path, rng.choice([[], ["y"], ["2000"]]), **options)
    assert (np.diff(data.lines) > 0).all()
    if not isinstance(data, Table):
        assert np.isfinite(data.matrix.data).all()
        return
    for name in data.names:
        with suppress(DataError):
            assert len(data.labels(name)) == len(data)
            assert np.isfinite(data[name]).all()


def use_sdpa(path, rng):
    data = parse_sdpa(read_text(path)[0], str(path))
    assert np.isfinite(data.value).all()
    assert (np.maximum(data.row, data.column) < np.abs(data.sizes)[data.block]).all()


def use_model(path, rng):
    assert np.isfinite(load_model(path).coef).all()


SAMPLES = [
    (use, content)
    for use, contents in ((use_data, TABLES), (use_sdpa, SDPA), (use_model, MODELS))
    for content in contents
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "seeds", [range(500), pytest.param(range(100_000), marks=pytest.mark.trial)]
)
def test_damaged_files_give_results_or_clear_errors(tmp_path, monkeypatch, seeds):
    monkeypatch.setattr(records, "_BATCH_BYTES_PER_COLUMN", 1)
    path, outcomes = tmp_path / "damaged", Counter()
    for seed in seeds:
        rng = random.Random(seed)
        monkeypatch.setattr(source, "CHUNK_BYTES", rng.choice([64, 4096]))
        use, content = rng.choice(SAMPLES)
        path.write_bytes(content := damaged(rng, content))
        try:
            use(path, rng)
            outcomes["read"] += 1
        except DataError as error:
            outcomes["refused"] += 1
            assert str(error).startswith(str(path)), (seed, content)
        except Exception as error:
            error.add_note(f"seed {seed}: {content!r}")
            raise
    assert min(outcomes["read"], outcomes["refused"]) > len(seeds) / 5

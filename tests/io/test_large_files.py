"""What only shows past the first block of a file: seams, limits and progress."""

import bz2
import csv
import gzip
import io
import lzma
import subprocess
import sys

import numpy as np
import pytest

import subgrad as sg
from subgrad.io import limits, progress, sdpa_text, source
from subgrad.io.data_files import read_data
from subgrad.io.errors import DataError, LimitError


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("pyarrow.cpu_count", lambda: 2)
    monkeypatch.setattr(source, "CHUNK_BYTES", 97)


@pytest.mark.parametrize("seed", range(40))
def test_rows_and_lines_survive_the_seams_between_blocks(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(source, "CHUNK_BYTES", int(rng.integers(20, 300)))
    monkeypatch.setattr("subgrad.io.records._BATCH_BYTES_PER_COLUMN", 1)
    monkeypatch.setattr("pyarrow.cpu_count", lambda: 1 + seed % 3)
    delimiter = rng.choice(list(",;\t|§ "))
    texts = ["plain", "żółw", f"a{delimiter} b", 'say "hi"', "two\nlines", "a\n\nb\nc", "5'"]
    out = io.StringIO()
    writer = csv.writer(out, delimiter=delimiter, lineterminator="\n")
    writer.writerow(["x", "text", "y"])
    expected = []
    for row in range(150):
        if row > 15 and rng.random() < 0.2:
            out.write(rng.choice(["\n", " \n", "Footnote\n", delimiter.join(["x", "text", "y\n"])]))
        x, text, y = float(rng.normal()), str(rng.choice(texts)), row
        is_short = row > 15 and rng.random() < 0.1
        expected.append((out.getvalue().count("\n") + 1, x, text, np.nan if is_short else y))
        writer.writerow([x, text] if is_short else [x, text, y])
    content = out.getvalue().replace("\n", rng.choice(["\n", "\r\n", "\r\r\n"]))
    (tmp_path / "t").write_bytes(content.encode(rng.choice(["utf-8", "utf-16"])))

    table = sg.read_table(tmp_path / "t", delimiter=str(delimiter))
    lines, xs, labels, ys = zip(*expected, strict=True)
    assert table.lines.tolist() == list(lines)
    assert table["x"].tolist() == list(xs)
    assert table.labels("text").tolist() == [" ".join(label.split()) for label in labels]
    np.testing.assert_array_equal(table.numbers("y"), ys)


@pytest.mark.parametrize(
    ("late", "message"),
    [
        (b"1.5,about 3\n", "line 2002: column 'y' holds 'about 3'"),
        (b"1.5,2,3\n", "line 2002 has 3 cells"),
        (b'1.5,"2\n', "line 2002 opens a quote"),
        (b'1.5,"2,5"\n', "line 2002: column 'y' holds '2,5', but its decimal mark is '.'"),
        (b"1.5,\0\1\n", "is not text"),
    ],
)
def test_a_late_fault_is_named_with_its_file_and_line(tmp_path, small_blocks, late, message):
    rows = b"1.5,2.5\n" * 2000
    (tmp_path / "late.csv").write_bytes(b"x,y\n" + rows + late + rows)
    with pytest.raises(DataError, match=message) as caught:
        sg.read_table(tmp_path / "late.csv")["y"]
    assert str(caught.value).count("late.csv") == 1


ODD_LINES = [
    "", ";;", "NA;NA;NA", "Footnote;;", "# a;b;c", "x;kind;y", "Total;;9,5", "1,5;a", "1,5;a;2,5;",
    '1,5;"two\nlines";2', "..;a;:", "n/A;a;NaN", "1.200,5;a;(2)", " 1,50 ; a ;+2,0", "1.5;a;inf",
    "1,5;a;2;3", "0x1;a;1e", '"1,5";"a";""', "1,5;a;,",
    "1;a;0x1F", "1;a;+2", "1;a;1.200", "1;a;99999999999999999999", "007;a;1e3",
]  # fmt: skip


def content_of(path):
    def attempt(read, *arguments):
        try:
            return read(*arguments)
        except DataError as error:
            return str(error)

    table = attempt(sg.read_table, path)
    if isinstance(table, str):
        return table, False
    columns = [
        [attempt(read, name) for read in (table.numbers, table.labels, table.decimal_mark)]
        for name in table.names
    ]
    return [table.names, table.lines, table.notes, columns], hasattr(table.columns[0], "parts")


@pytest.mark.parametrize("line", ODD_LINES)
@pytest.mark.parametrize("marks", [";,", "\t.", "\t. whole"])
def test_blocks_converted_on_the_way_read_like_one_block_of_text(
    tmp_path, monkeypatch, line, marks
):
    last = "" if marks.endswith("whole") else ",25e1"
    rows = [f"{k},{k % 7}0;k{k % 3};-{k}{last}" for k in range(1, 120)]
    monkeypatch.setattr("subgrad.io.records._BATCH_BYTES_PER_COLUMN", 1)
    for position, threads in ((110, 1), (len(rows), 3)):
        monkeypatch.setattr("pyarrow.cpu_count", lambda count=threads: count)
        text = "\n".join(["x;kind;y", *rows[:position], line, *rows[position:]])
        (tmp_path / "t").write_text(text.translate(str.maketrans(";,", marks[:2])))
        monkeypatch.setattr(source, "CHUNK_BYTES", 10**6)
        whole, _ = content_of(tmp_path / "t")
        monkeypatch.setattr(source, "CHUNK_BYTES", 300)
        in_blocks, was_converted = content_of(tmp_path / "t")
        np.testing.assert_equal(in_blocks, whole)
        assert was_converted or isinstance(whole, str)


def test_one_late_cell_settles_the_decimal_mark(tmp_path):
    (tmp_path / "t").write_text("x\ty\n" + "1.200\t2\n" * 500 + "7\t2,5\n")
    assert sg.read_table(tmp_path / "t")["x"][0] == 1200


def test_libsvm_lines_are_counted_across_blocks(tmp_path, small_blocks):
    (tmp_path / "t").write_text("# about\n" * 3 + "1 1:2 5:3\n\n-1 2:1\n" * 50 + "#\n" * 200)
    data = read_data(tmp_path / "t")
    assert data.lines.tolist() == [line + 3 * k for k in range(50) for line in (4, 6)]
    assert data.matrix.toarray().tolist() == [[2, 0, 3], [0, 1, 0]] * 50


def test_sdpa_parts_agree_whatever_their_spelling(monkeypatch):
    monkeypatch.setattr(sdpa_text, "_PART_LENGTH", 40)
    spellings = ["1 1 {0} {0} {0}e0"] * 9 + ["1,1,{0},{0},{0}D0"] * 9 + ["1 1 {0} {0} {0} * why\n"]
    text = "1\n1\n60\n1\n" + "".join(spellings[k % 19].format(k) + "\n" for k in range(60, 0, -1))
    data = sdpa_text.parse_sdpa(text, "p")
    assert data.value.tolist() == (data.row + 1).tolist() == list(range(1, 61))
    last = text.count("\n")
    with pytest.raises(DataError, match=f"line {last + 2}: this entry repeats .* line {last}"):
        sdpa_text.parse_sdpa(text + "\n1 1 1 1 1\n", "p")


def test_sdpa_indices_too_large_for_one_sort_key():
    header = f"100\n1000\n{'1 ' * 999} 9000000\n{'1 ' * 100}\n"
    entries = "100 1000 9000000 8999999 2\n1 1 1 1 3\n100 1000 8999999 9000000 2\n"
    assert sdpa_text.parse_sdpa(header + entries, "p").value.tolist() == [3, 2]


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_a_small_file_that_unpacks_to_gigabytes_is_refused(tmp_path, compress):
    (tmp_path / "packed").write_bytes(compress(b"0" * limits.MIB) * 4096)
    with pytest.raises(LimitError, match=r"packed unpacks to more than the limit.*128 MiB"):
        sg.read_table(tmp_path / "packed")


def test_an_ordinary_ratio_is_unpacked_past_the_allowance():
    limits.check_unpacked_size("large", 30 * 10**9, 10**9, "")
    with pytest.raises(LimitError):
        limits.check_unpacked_size("large", 101 * 10**9, 10**9, "")


@pytest.mark.parametrize(("read", "limit"), [(sg.read_table, 16), (sg.read_sdpa, 128)])
def test_a_line_past_the_limit_is_refused(tmp_path, read, limit):
    with open(tmp_path / "long", "wb") as file:
        file.write(b"1\n2\n" + b"1" * 5000)
        file.seek(4 + limit * limits.MIB)
        file.write(b"1\n")
    with pytest.raises(LimitError, match=f"long, line 3: it is longer than the limit of {limit}"):
        read(tmp_path / "long")


def test_spaces_in_names_do_not_count_as_columns(tmp_path):
    names = ["a " * 500 + str(k) for k in range(201)]
    (tmp_path / "t").write_text(",".join(names) + "\n" + ",".join("1" * 201))
    assert sg.read_table(tmp_path / "t").names == names


@pytest.mark.parametrize("delimiter", ",; ")
@pytest.mark.parametrize("rows_before", [0, 200])
def test_columns_past_the_limit_are_refused(tmp_path, delimiter, rows_before):
    wide = delimiter.join("1" * (limits.MAX_COLUMNS + 1))
    (tmp_path / "wide").write_text(f"1{delimiter}2\n" * rows_before + wide)
    with pytest.raises(LimitError, match=f"wide: line {rows_before + 1} .* 100,000 columns"):
        sg.read_table(tmp_path / "wide")


def test_a_cell_past_the_limit_is_refused(tmp_path):
    (tmp_path / "long").write_text("x,y\n1," + "a" * 200_000)
    with pytest.raises(DataError, match="line 2 has a cell longer than the limit of 131,072"):
        sg.read_table(tmp_path / "long")


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "quiet_seconds", "is_shown"),
    [(Terminal, 0, True), (Terminal, 1e9, False), (io.StringIO, 0, False)],
)
def test_only_a_long_read_on_a_terminal_shows_progress(
    tmp_path, small_blocks, monkeypatch, stream, quiet_seconds, is_shown
):
    (tmp_path / "t.csv").write_text("x,y\n" + "1,2\n" * 100)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", quiet_seconds)
    monkeypatch.setattr(sys, "stderr", stream())
    sg.read_table(tmp_path / "t.csv")
    assert ("Reading" in sys.stderr.getvalue()) == is_shown


def test_a_reader_loads_only_the_libraries_that_it_needs(tmp_path):
    (tmp_path / "p.dat-s").write_text("1\n1\n1\n1\n1 1 1 1 1\n")
    (tmp_path / "t.csv").write_text('x;y;z\n1,5;$2;"a\nb"\n\nNA;3\n')
    script = """
import sys
import subgrad as sg
sg.read_sdpa("p.dat-s")
assert "pyarrow" not in sys.modules
table = sg.read_table("t.csv")
table.numbers("x"), table["y"], table.labels("z")
assert not {"pandas", "python_calamine", "pyarrow.parquet"} & set(sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stderr

import gzip
import random
import tracemalloc

import numpy as np
import pytest

import subgrad as sg
from subgrad.model.model import Model

TEXT = """\
"Two blocks: a matrix and two linear rows
2 = mDIM
2 = nBLOCK
2 -2 = bLOCKsTRUCT
1.0 4.0
0 1 1 2 -1.0
1 1 1 1 1.0
2 1 2 2 1.0
2 1 1 2 0.25
0 2 1 1 0.5
1 2 1 1 1.0
2 2 2 2 1.0
"""


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "problem.dat-s"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return sg.read_sdpa(path)

    return read


def rows_at(problem, x):
    return Model(problem.objective, problem.constraints).rows_at(x)


def assert_is_the_sample(problem):
    for a, b in np.random.default_rng(0).normal(size=(3, 2)):
        top = np.linalg.eigvalsh([[-a, -1 - b / 4], [-1 - b / 4, -b]])[-1]
        rows = rows_at(problem, np.array([a, b]))
        np.testing.assert_allclose(rows, [a + 4 * b, top, 0.5 - a, -b], atol=1e-14)


SPELLINGS = {
    "plain": TEXT,
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "byte-order mark": "\ufeff" + TEXT,
    "utf-16": TEXT.encode("utf-16"),
    "latin-1 comment": ("* Lovász\n" + TEXT).encode("latin-1"),
    "tabs": TEXT.replace(" ", "\t"),
    "blank lines": TEXT.replace("\n", "\n  \n"),
    "no last newline": TEXT.rstrip(),
    "braces": TEXT.replace("2 -2", "{2, -2}").replace("1.0 4.0", "{+1.0,+4.0}"),
    "tight labels": TEXT.replace(" = ", "="),
    "fortran": TEXT.replace("1.0", "1.0D+00").replace("0.25", "2.5d-1").replace("0.5", "5.-001"),
    "lower triangle": TEXT.replace("1 1 2", "1 2 1"),
    "both triangles": TEXT + "0 1 2 1 -1.0\n",
    "wrapped lists": TEXT.replace("2 -2", "2\n-2").replace("1.0 4.0", "1.0\n4.0"),
    "late comments": TEXT.replace("0.25\n", "0.25 * why\n* more\n"),
    "explicit zero": TEXT + "1 1 2 2 0\n",
    "gzip": gzip.compress(TEXT.encode()),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_spellings_give_the_same_problem(read, content):
    assert_is_the_sample(read(content))


def test_a_diagonal_block_first_and_blocks_without_variables(read):
    problem = read("1\n4\n{-4, 2, 1, 3}\n1\n1 1 3 3 2\n0 2 2 1 -5\n1 3 1 1 1\n")
    np.testing.assert_allclose(rows_at(problem, np.array([3.0])), [3, 0, 0, -6, 0, 5, -3, 0])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2 = mDIM", "two", "line 2: 'two' is not a whole number"),
        ("2 = mDIM", "0", "line 2: the number of variables must be at least 1"),
        ("2 -2", "2 0", "line 4: a block cannot have size 0"),
        ("2 -2", "2 -2 3", "line 4: the header asks for 2 block sizes"),
        ("1.0 4.0", "1.0", "line 6: the header asks for 2 costs, but the list before"),
        ("2 = mDIM", "7", "line 6: the header asks for 7 costs, but the list before"),
        ("1.0 4.0", "1,0 4,0", "line 5: the header asks for 2 costs"),
        ("0.25", "nan", "line 9: 'nan' is not a finite number"),
        ("0.25", "1e999", "line 9: '1e999' is not a finite number"),
        ("0.25", "0,25", "line 9: an entry has 5 fields"),
        ("2 2 2 2 1.0\n", "2 2 2", "line 12: an entry has 5 fields"),
        ("2 2 2 2 1.0\n", "2 2 2 2 1.0e", "line 12: '1.0e' is not a finite number"),
        ("2 2 2 2", "3 2 2 2", "line 12: matrix 3 is outside 0 to 2"),
        ("2 2 2 2", "2 0 2 2", "line 12: block 0 is outside 1 to 2"),
        ("2 2 2 2", "2 2 3 3", r"line 12: \(3, 3\) is outside block 2"),
        ("2 2 2 2", "2 2 1 2", r"line 12: \(1, 2\) is off the diagonal"),
        ("2 2 2 2", "2 2 1.5 2", "line 12: '1.5' is not a whole number"),
        ("2 2 2 2", "1 1 1 1", "line 12: this entry repeats the one on line 7"),
        ("2 2 2 2", "2 1 2 1", "line 12: this entry differs from its mirror image, the one on"),
        (TEXT[TEXT.index("1.0 4.0") :], "", "line 4: the file ends where 2 of the 2 costs"),
        (TEXT[TEXT.index("0 1 1 2") :], "", "line 5: the file ends before its first matrix entry"),
    ],
)
def test_faults_are_reported_with_their_line(read, old, new, message):
    with pytest.raises(ValueError, match=f"problem.dat-s, {message}"):
        read(TEXT.replace(old, new))


def test_a_truncated_archive_is_an_error(read):
    with pytest.raises(ValueError, match="damaged archive"):
        read(gzip.compress(TEXT.encode())[:-9])


@pytest.mark.parametrize(
    "header", ["10000001\n1\n2\n", "1\n100001\n2\n", "1\n2\n9000000 -9000000\n", "9" * 30]
)
def test_huge_headers_are_refused_before_any_allocation(read, header):
    read(TEXT)
    tracemalloc.start()
    with pytest.raises(ValueError, match="above the limit"):
        read(header)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def mangled(rng):
    content = bytearray(TEXT.encode())
    junk = [b"-", b"0", b"7", b"99", b"9" * 5000, b"e", b"D", b".", b" ", b"\n", b"{", b"=", b"*"]
    junk += [b"\0", b"\xff", b"inf", b"1e308", "²٣".encode(), b"_", b""]
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(content))
        stop = start + rng.choice([0, 1, 1, 2, 15, 200])
        copied = content[rng.randrange(len(content)) :][:14]
        content[start:stop] = rng.choice([*junk, copied])
        content += b"\n"
    return bytes(content)


def test_mangled_text_gives_a_problem_or_a_clear_error(read):
    rng, problems, errors = random.Random(0), 0, []
    for _ in range(1500):
        try:
            problem = read(mangled(rng))
        except ValueError as error:
            errors.append(str(error))
        else:
            assert np.isfinite(rows_at(problem, np.zeros(problem.variable.size))).all()
            problems += 1
    assert all("problem.dat-s" in error and len(error) < 400 for error in errors)
    assert problems > 100
    assert len(errors) > 500


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ("*INTEGER\n*1\n", "integer variables are not supported"),
        ("* integer*\r\n\r\n* 2", "integer variables are not supported"),
        ("*INTEGER\n* which\n*1 *2\n", "integer variables are not supported"),
        ("*RANK1\n*1\n", "rank-one constraints are not supported"),
    ],
)
def test_extensions_in_comments_are_refused_not_relaxed(read, section, message):
    with pytest.raises(ValueError, match=f"line 13: {message}"):
        read(TEXT + section)


def test_a_mere_comment_on_integers_is_no_extension(read):
    assert_is_the_sample(read("* Integer program, relaxed\n* 2 variables\n" + TEXT + "*INTEGER\n"))

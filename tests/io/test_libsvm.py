import io

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from subgrad.io.errors import DataError
from subgrad.io.libsvm import looks_like_libsvm, parse_libsvm


@pytest.mark.parametrize("zero_based", [False, True])
def test_reads_what_scikit_learn_writes(zero_based):
    rng = np.random.default_rng(0)
    X = sparse.random_array((60, 7), density=0.3, rng=rng).toarray()
    y = rng.normal(size=60)
    written = io.BytesIO()
    dump_svmlight_file(X, y, written, zero_based=zero_based, comment="made for a test")
    text = written.getvalue().decode()
    assert looks_like_libsvm(text)
    table = parse_libsvm(text, "written")
    assert table.names == [str(index + (not zero_based)) for index in range(7)]
    np.testing.assert_allclose(table.matrix.toarray(), X, rtol=1e-15)
    np.testing.assert_allclose(table.labels, y, rtol=1e-15)


def test_only_the_indices_in_use_take_room():
    table = parse_libsvm("+1 qid:3 4000000000:2\t7:1 # why\n\n-1\n", "hashed")
    assert table.names == ["7", "4000000000"]
    assert table.matrix.toarray().tolist() == [[1, 2], [0, 0]]
    assert table.lines.tolist() == [1, 3]
    assert table.notes == ["ignored the qid fields"]


@pytest.mark.parametrize("text", ["x,y\n1,2\n", "1 2\n3 4\n", "1\n2\n", "1 12:30,5\n", "t\n1 2:3"])
def test_tables_are_not_taken_for_libsvm(text):
    assert not looks_like_libsvm(text)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 2:x", "'2:x' is not an index"),
        ("1 2:nan", "'2:nan' is not an index"),
        ("1 2:", "'2:' is not an index"),
        ("1,2 2:1", "label '1,2'"),
        ("1 2:1 2:3", "an index is repeated"),
        ("1 2:1e999", "too large"),
    ],
)
def test_a_faulty_line_is_named(line, message):
    with pytest.raises(DataError, match=f"line 2: .*{message}"):
        parse_libsvm(f"1 1:1\n{line}\n", "faulty")


def test_several_labels_are_named_as_such_even_on_the_first_line():
    assert looks_like_libsvm("1,3 2:0.5\n")
    with pytest.raises(DataError, match=r"line 1: .*multi-label"):
        parse_libsvm("1,3 2:0.5\n", "tags")

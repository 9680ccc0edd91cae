"""Python and compiled routines see the same fields of a Struct."""

import gc

import numpy as np
import pytest

from subgrad.arrays import Array, Indices
from subgrad.structs import Struct, Table, routine


class Tally(Struct):
    is_used: bool
    count: int
    total: float


class Sheet(Struct):
    tally: Tally
    table: Table
    chosen: Indices
    sums: Array


@routine
def add_row(sheet: Sheet, row: int, factor: float) -> bool:
    for column in range(sheet.table.shape[1]):
        sheet.sums[column] += factor * sheet.table[row, column]
        sheet.tally.total += factor * sheet.table[row, column]
    sheet.tally.is_used = True
    return row % 2 == 1


@routine
def add_chosen(sheet: Sheet) -> int:
    for k in range(len(sheet.chosen)):
        if add_row(sheet, sheet.chosen[k], 2.0):
            sheet.tally.count += 1
    return len(sheet.chosen)


@pytest.fixture
def sheet():
    made = Sheet()
    made.tally, made.table = Tally(), np.arange(12.0).reshape(4, 3)
    made.chosen, made.sums = np.array([0, 1, 3]), np.zeros(3)
    gc.collect()
    return made


def test_a_routine_and_those_it_calls_change_what_python_sees(sheet):
    assert (sheet.tally.is_used, sheet.tally.count, sheet.tally.total) == (False, 0, 0.0)
    assert add_chosen(sheet) == 3
    np.testing.assert_array_equal(sheet.sums, 2 * sheet.table[[0, 1, 3]].sum(axis=0))
    assert (sheet.tally.is_used, sheet.tally.count, sheet.tally.total) == (True, 2, 90.0)


def test_a_replaced_array_brings_its_own_shape(sheet):
    sheet.table, sheet.sums, sheet.tally.total = np.ones((2, 5)), np.zeros(5), 0.5
    assert add_row(sheet, 1, 3.0)
    assert (sheet.sums.tolist(), sheet.tally.total) == ([3.0] * 5, 15.5)
    sheet.chosen = np.zeros(0, np.intp)
    assert add_chosen(sheet) == 0


@pytest.mark.parametrize("array", [np.zeros(3, np.float32), np.zeros(6)[::2]])
def test_an_array_that_compiled_code_would_misread_is_refused(sheet, array):
    with pytest.raises(AssertionError, match="sums"):
        sheet.sums = array

import bz2
import csv

import numpy as np
import pytest

import subgrad as sg
from subgrad.io.errors import DataError
from tests.io.smps_files import CORE, extensive_optimum

LP = """\\ A bakery.
maximize
 profit: 5 cake + 4 bread + 1
subject to
 oven: 6 cake + 4 bread <= 24
 flour: cake + 2 bread <= 6
 least: cake + bread >= 1
general
 cake bread
end
"""


def read(folder, text, name="model.mps", **options):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return sg.read_mps(folder / name, **options)


def test_an_mps_file_keeps_its_names_ranges_and_constant(tmp_path):
    problem = read(tmp_path, bz2.compress(CORE.encode()), "model.mps.bz2")
    assert problem.variable.names == ("BUY1", "BUY2", "USE1", "USE2", "RUSH")
    names = [(), ("BUDGET", "STOCK1", "STOCK2", "BAND"), ("NEED", "BAND")]
    assert [each.names for each in problem.constraints] == names
    assert problem.solve().fun == pytest.approx(extensive_optimum([(1, {})]))


@pytest.mark.parametrize("name", ["model.lp", "model.txt"])
def test_an_lp_file_keeps_its_sense_and_its_integers_unless_relaxed(tmp_path, name):
    whole, relaxed = (read(tmp_path, LP, name, relax=each).solve() for each in (False, True))
    assert (whole.status, whole.method, whole.fun, list(whole.x)) == (
        "optimal",
        "highs",
        21,
        [4, 0],
    )
    assert (relaxed.fun, *relaxed.x) == pytest.approx((22, 3, 1.5), abs=1e-5)
    assert relaxed.dual(1) == pytest.approx([0.75, 0.5], abs=1e-5)


def test_the_sense_in_pulps_comment_is_kept(tmp_path):
    text = "*SENSE:Maximize\nNAME\nROWS\n N o\nCOLUMNS\n x o 2\nRHS\nBOUNDS\n UP b x 3\nENDATA\n"
    assert read(tmp_path, text).solve().fun == pytest.approx(6)


def test_a_quadratic_objective_is_halved_and_must_be_convex(tmp_path):
    text = (
        "NAME\nROWS\n N o\nCOLUMNS\n x o -4\n y o -5\nRHS\nQUADOBJ\n x x 2\n x y {}\n y y 2\nENDATA"
    )
    assert read(tmp_path, text.format(1)).solve().x == pytest.approx([1, 2], abs=1e-5)
    with pytest.raises(DataError, match="not convex"):
        read(tmp_path, text.format(3))


def test_names_are_matched_exactly_or_by_pattern():
    x = sg.Variable(4)
    x.names = ("open[1]", "open[2]", "a*", "ab")
    assert [list(x.matching(each)) for each in ("open[*]", "a*", "a?")] == [[0, 1], [2], [2, 3]]
    with pytest.raises(sg.ModelError, match=r"no column is called 'shut\*'; the names are open"):
        x.matching("shut*")


MISREAD = [
    ("STOCK1    -1.0", "STOCK9    -1.0", r"line 11: Row name \"STOCK9\" .* not defined"),
    ("STOCK1    -1.0", "STOCK1", "line 11: expected a column, then one or two rows"),
    ("STOCK1    -1.0", "STOCK1    -1,5", r"line 11: Illegal coefficient \(-1,5\)"),
    ("STOCK1    -1.0", "BUDGET    -1.0", "duplicate"),
    ("RUSH ", "BUY1 ", "same name"),
    ("USE2      3.0", "USE2      -3.0", "USE2 has the lower bound 0, .* MI line"),
    (" UP BND", " SC BND", "USE2 is semi-continuous"),
    ("ENDATA", "SOS\n S1 SOS s 1\n    BUY1 1\nENDATA", "SOS not supported"),
    ("ENDATA", "", "no ENDATA"),
    ("COST      9.0", "COST      1e30", "infinite"),
]


@pytest.mark.parametrize(("old", "new", "message"), MISREAD, ids=range(len(MISREAD)))
def test_nothing_in_a_file_is_dropped_in_silence(tmp_path, old, new, message):
    with pytest.raises(DataError, match=rf"model\.mps.*{message}"):
        read(tmp_path, CORE.replace(old, new))


def test_a_bound_on_an_unknown_column_and_a_bad_number_in_fixed_format_are_noticed(tmp_path):
    with pytest.warns(UserWarning, match="column USE3 is not in COLUMNS"):
        read(tmp_path, CORE.replace("BND       USE2", "BND       USE3"))
    with pytest.raises(DataError, match=r"line 18: .* fixed MPS"):
        read(tmp_path, CORE.replace("BUY1 ", "BUY 1").replace("9.0", "9,5"))


def test_an_error_in_an_lp_file_names_the_users_file(tmp_path):
    with pytest.raises(DataError, match=r"(?s)constant.*bakery\.lp:6"):
        read(tmp_path, LP.replace("2 bread <=", "2 bread + 1 <="), "bakery.lp")


@pytest.mark.external
@pytest.mark.parametrize(("folder", "method"), [("netlib", "highs"), ("qp", "auto")])
def test_public_files_reach_their_optima(shared_data, folder, method):
    with open(shared_data / folder / "optima.csv") as table:
        optima = {row["name"]: float(row["optimum"]) for row in csv.DictReader(table)}
    for name, optimum in optima.items():
        result = sg.read_mps(shared_data / folder / f"{name}.mps").solve(method)
        assert (result.status, result.fun) == ("optimal", pytest.approx(optimum, 2e-6)), name
        assert method == "auto" or np.isfinite(result.lower_bound), name

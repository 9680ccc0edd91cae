import bz2
import csv
import gzip
import io

import numpy as np
import pytest

from subgrad.io.errors import DataError
from subgrad.io.tables import parse_table, read_table

CLEAN = "size,price,town\n1.5,1200.25,Malmö\n-2,350,Lund\n3.125,45000,Malmö\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
TABS = CLEAN.replace(",", "\t")
HEAD, *BODY = CLEAN.splitlines(keepends=True)


def join(*parts):
    return "".join(parts).encode()


SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "Excel's Unicode text": TABS.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "decomposed accents": CLEAN.replace("ö", "o\u0308", 1).encode(),
    "old Mac line ends": CLEAN.replace("\n", "\r").encode(),
    "doubled carriage returns": CLEAN.replace("\n", "\r\r\n").encode(),
    "decimal commas": SEMICOLONS.encode(),
    "thousands points": SEMICOLONS.replace("1200", "1.200").replace("45000", "45.000").encode(),
    "thousands spaces": SEMICOLONS.replace("1200", "1\u202f200").encode(),
    "thousands commas": CLEAN.replace("1200.25", '"1,200.25"').encode(),
    "currency": TABS.replace("1200", "$1,200")
    .replace("350", "$350")
    .replace("45", "$45,")
    .encode(),
    "accounting negatives": CLEAN.replace("-2", "(2)").encode(),
    "typographic minus": CLEAN.replace("-2", "\u22122").encode(),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \n").encode(),
    "aligned with spaces": CLEAN.replace(",", "   ").encode(),
    "whole rows in quotes": join(*(f'"{line}"\n' for line in CLEAN.splitlines())),
    "header in quotes": join('"size,""price"",""town"""\n', *BODY),
    "pipes": CLEAN.replace(",", "|").encode(),
    "blank rows": join("\n", HEAD, " \n", BODY[0], ",,\n", *BODY[1:], "\n,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n").encode(),
    "separator after the header": join(HEAD.replace("\n", ",\n"), *BODY),
    "empty first column": join(*("," + line for line in [HEAD, *BODY])),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
}
SAVED_WITH_A_NOTE = {
    "Windows-1252": (CLEAN.encode("cp1252"), "Windows-1252"),
    "one legacy byte": (CLEAN.encode().replace("ö".encode(), b"\xf6", 1), "Windows-1252"),
    "title": (join("Prices, by town\n\n", CLEAN), "line 1 above"),
    "year as title": (join("2024\n", CLEAN), "line 1 above"),
    "padded title": (join("Prices;;\n;;\n", SEMICOLONS), "line 1 above"),
    "export details": (join("Rows:,3,\n# Made today\n", CLEAN), "lines 1, 2 above"),
    "Excel's hint": (join("sep=;\n", SEMICOLONS), "line 1 above"),
    "units": (join(HEAD, "m2,EUR,\n", *BODY), "line 2 under the header"),
    "totals": (join(CLEAN, "Total,46550.25,\n"), "totals on line 5"),
    "footnote": (join(CLEAN, "\nSource: a survey\n"), "remark on line 6"),
    "joined files": (join(HEAD, BODY[0], HEAD, *BODY[1:]), "repeated header on line 3"),
    "pandas index": (join("," + HEAD, *(f"{i},{r}" for i, r in enumerate(BODY))), "row labels"),
    "R row names": (join(HEAD, *(f'"{i}",{r}' for i, r in enumerate(BODY, 1))), "row labels"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


def assert_is_the_clean_table(table):
    assert table.names == ["size", "price", "town"]
    assert table["size"].tolist() == [1.5, -2, 3.125]
    assert table["price"].tolist() == [1200.25, 350, 45000]
    assert table.labels("town").tolist() == ["Malmö", "Lund", "Malmö"]


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_same_table(read, form):
    table = read(SAVED[form])
    assert_is_the_clean_table(table)
    assert table.notes == []


@pytest.mark.parametrize("form", SAVED_WITH_A_NOTE)
def test_whatever_is_skipped_or_assumed_is_noted(read, form):
    content, note = SAVED_WITH_A_NOTE[form]
    table = read(content)
    assert_is_the_clean_table(table)
    assert len(table.notes) == 1
    assert note in table.notes[0]


@pytest.mark.parametrize("seed", range(300))
def test_random_tables_survive_random_dialects(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 9), rng.integers(1, 5)
    values = np.round(rng.normal(size=shape) * 10.0 ** rng.integers(0, 5, shape[1]), 2)
    delimiter, mark = rng.choice(list(",;\t|")), rng.choice(list(".,"))
    names = [f"column {index}" for index in range(shape[1])]
    rows = [names] + [[repr(value).replace(".", mark) for value in row] for row in values.tolist()]
    if rng.random() < 0.5:
        texts = ["remark", *rng.choice(["a, b", "c; d", 'e "f"', "g\nh", "lot 7"], shape[0])]
        rows = [[*row, text] for row, text in zip(rows, texts, strict=True)]
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter, lineterminator="\n").writerows(rows)
    table = parse_table(out.getvalue(), "random")
    np.testing.assert_array_equal(np.column_stack([table[name] for name in names]), values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        ("x,y\n", "no rows of data"),
        (",,\n,,\n", "only separators|no rows"),
        (b"PK\x03\x04 and so on", "Save the table as CSV"),
        (bytes(range(256)), "not text"),
        (gzip.compress(b"x,y\n1,2\n", mtime=0)[:-9], "damaged archive"),
        ("x,x\n1,2\n", "'x' more than once"),
        ("x,y\n1,2\n3,4,5\n6,7\n8,9\n", "line 3 has 3 cells"),
        ('x,y\n1,a\n2,"b\n3,c\n4,d\n', "line 3 opens a quote"),
        ("x,y\n1,2\nabout 3,4\n", "line 3: column 'x' holds 'about 3'"),
        ("x,y\n1,2\n2020_01,4\n", "holds '2020_01'"),
        ("x,y\n1,2\n10²,4\n", "holds '10²'"),
        ("x,y\n1,2\n1e999,4\n", "not finite"),
        ("x,y\n1,2\n,4\nNA,5\n", r"2 empty cells \(the first on line 3\)"),
        ("x;y\n1,5;2\n2,5;2\n3.5;4\n", "line 4.*'3.5'.*decimal mark is ','"),
        ("x;y\n1.234;2\n5;4\n", "may be 1.234 or 1234.*--decimal"),
        ("x\ty\n1,234\t2\n5\t4\n", "may be 1234 or 1.234.*--decimal"),
        ("x,y\n$1,2\n€3,4\n", "Use one unit"),
        ("x,y\n5%,2\n3,4\n", "Use one unit"),
        ("ex,y\n1,2\n", "no column 'x'. Did you mean 'ex'"),
    ],
)
def test_a_refusal_names_its_cause(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)["x"]


def test_other_columns_settle_a_doubtful_decimal_mark(read):
    assert read("x;y\n1.234;2,5\n5;4\n")["x"].tolist() == [1234, 5]
    assert read("x;y\n1.234;2.5\n5;4\n")["x"].tolist() == [1.234, 5]
    assert read("x,y\n1.234,2\n5,4\n")["x"].tolist() == [1.234, 5]


def test_options_override_what_is_found(read):
    assert read("x;y\n1.234;2\n", decimal=",")["x"].tolist() == [1234]
    assert read("x:y\n1:2\n", delimiter=":").names == ["x", "y"]
    assert read("цена,y\n1,2\n".encode("cp1251"), encoding="cp1251").names == ["цена", "y"]
    assert read("2020,2021\n1,2\n", header_line=1).names == ["2020", "2021"]


def test_a_table_without_a_header_keeps_its_first_row(read):
    table = read("1.5,NA,a\n2,3,b\n4,5,c\n")
    assert table["1"].tolist() == [1.5, 2, 4]
    assert "no header" in table.notes[0]


def test_a_header_may_hold_numbers_or_a_comment_sign(read):
    assert read("0,1,target\n5,6,7\n8,9,1\n").names == ["0", "1", "target"]
    assert read("# x y\n1.5 2\n3 4\n").names == ["x", "y"]
    assert read("# x,y\n1.5,2\n3,4\n").names == ["x", "y"]


def test_a_first_row_with_empty_numbers_is_not_taken_for_units(read):
    assert len(read("x,y\nNA,a\n1,b\n2,c\n")) == 3


def test_unquoted_decimal_commas_between_commas_are_refused():
    with pytest.raises(DataError, match="4 cells but the table has 2"):
        parse_table("x,y\n1,5,2,5\n3,5,4,5\n", "commas", expected=["y"])


def test_percentages_are_fractions(read):
    assert read("x,y\n12.5%,1\n0,2\n")["x"].tolist() == [0.125, 0]


def test_names_match_whatever_their_case_and_spacing(read):
    table = read("Median Income,a,A\n1,2,3\n")
    assert table.resolve("median_income") == "Median Income"
    assert (table["a"][0], table["A"][0]) == (2, 3)


def test_known_names_tell_the_header_from_export_details():
    table = parse_table("Source:,survey\nx,y\n1,2\n3,4\n", "details", expected=["y"])
    assert table.names == ["x", "y"]


WORLD_BANK = """\
"Data Source","World Development Indicators",

"Last Updated Date","2024-06-28",

"Country Name","Country Code","1960","1961","1962",
"Aruba","ABW","","2.5","3",
"Angola","AGO","1","2","",
"Albania","ALB","1.5","4","5",
"""


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("Country,1990,2000,2010\nA,1,2,3.5\nB,2,3,5\n", "Country 1990 2000 2010"),
        ("Source:;survey\nLand;2021;2020\nA;1,5;2\nB;2,5;3\n", "Land 2021 2020"),
        ("1990 2000 2010\n1 2 3.5\n2 3 5\n", "1990 2000 2010"),
        (WORLD_BANK, "CountryName CountryCode 1960 1961 1962"),
        ("A,1990,2000,2010\nB,1991,1995,2003\nC,1980,1999,2020\n", "1 2 3 4"),
        ("1850,2100\n3400,5100\n700,950\n", "1 2"),
        ("name,from,to\nA,1990,2000\nB,5,7\nC,6,8\n", "name from to"),
    ],
)
def test_years_above_other_numbers_are_a_header(read, content, names):
    assert [name.replace(" ", "") for name in read(content).names] == names.split()


def test_an_expected_number_marks_the_header_unless_it_is_a_position():
    assert parse_table("400,420,410\n1,2,3\n", "t", ["410"]).names == ["400", "420", "410"]
    assert len(parse_table("5,2,3\n4,5,6\n", "t", ["3"])) == 2
    assert len(parse_table("1990,2000,2010\n4,5,6\n", "t", ["3"])) == 2


def test_columns_without_a_name_of_their_own_matter_only_when_used(read):
    assert read(";;a;y\n2020;Jan;1;2\n2020;Feb;2;4\n")["y"].tolist() == [2, 4]
    table = read(";;a;x;x\n2020;Jan;1;2;3\n2020;Feb;2;4;5\n")
    assert table["a"].tolist() == [1, 2]
    assert table.labels("column 2").tolist() == ["Jan", "Feb"]
    assert "column 2 has values but no name" in table.notes[1]
    with pytest.raises(DataError, match="'X' more than once"):
        table["X"]


@pytest.mark.parametrize(
    "content",
    [
        '"a" "y"\n"2" 1 2\n"5" 2 4\n"9" 3 7\n',
        '"a","y"\n"9",1,2\n"2.1",2,4\n"2",3,7\n',
        "a\ty\n9\t1\t2\n2\t2\t4\n5\t3\t7\n",
        '"a";"y"\n"2";1;\n"5";2;4,5\n"x";3;7\n',
    ],
)
def test_the_row_names_of_a_subset_in_r_are_skipped(read, content):
    table = read(content)
    assert (table.names, table["a"].tolist()) == (["a", "y"], [1, 2, 3])


@pytest.mark.parametrize("mark", ["..", "...", ":", ": ", "…"])
@pytest.mark.parametrize("number", ["1.5", "1,5"])
def test_the_marks_of_statistics_offices_are_missing_values(read, mark, number):
    table = read(f"land;x\nA;{mark}\nB;{number}\nC;{mark}\nD;2\n")
    np.testing.assert_array_equal(table.numbers("x"), [np.nan, 1.5, np.nan, 2])


def test_a_quote_after_spaces_opens_a_cell(read):
    table = read('x, text, y\n1, "a, b", 2\n3, "c, ""d""", "4"\n')
    assert table.labels("text").tolist() == ["a, b", 'c, "d"']
    assert table["y"].tolist() == [2, 4]


def test_only_the_last_row_may_be_a_total_of_another_width(read):
    assert read("x,y\n1,2\n3,4\n5,6\nTotal,9,12\n")["y"].tolist() == [2, 4, 6]
    with pytest.raises(DataError, match="line 4 has 3 cells"):
        read("x,y\n1,2\n3,4\nTotal,4,6\n5,6\n7,8\n")


def test_many_footnotes_and_missing_values_do_not_hide_a_short_table(read):
    rows = "2022;Jan;105,2;..\n2022;Feb;...;..\n2022;Mar;...;0,5\n2022;Apr;109,8;..\n"
    footnotes = '____\n"Revised,\nsee below"\n© The office\nAs of May\nPrinted in June\n'
    table = read("Prices;;;\n;;index;change\n;;2020=100;in %\n" + rows + footnotes)
    np.testing.assert_array_equal(table.numbers("index"), [105.2, np.nan, np.nan, 109.8])
    assert table.lines.tolist() == [4, 5, 6, 7]

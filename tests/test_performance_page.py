from benchmarks import page
from benchmarks.__main__ import SUITE


def test_one_section_is_replaced_and_the_others_stay():
    text = "# Title\n"
    for name in "cab":
        text = page.with_section(text, name, f"## {name}\n\nold {name}\n", "abc")
    assert text.index("old a") < text.index("old b") < text.index("old c")
    assert page.with_section(text, "b", "## b\n\nnew", "abc") == text.replace("old b", "new")


def test_the_page_has_no_section_that_no_benchmark_writes():
    text = page.PAGE.read_text(encoding="utf-8")
    assert set(page._MARK.findall(text)) <= set(SUITE)
    assert text.count("\n## ") == len(page._MARK.findall(text))

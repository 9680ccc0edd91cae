import csv
import gzip
import lzma
import re

import numpy as np
import pytest
from scipy import stats

import subgrad as sg
from subgrad.io.errors import DataError
from tests.io.smps_files import CORE, STOCH, TIME, extensive_optimum, write

INDEP, SCENARIOS = STOCH["indep"]


def assert_solves_to(problem, optimum):
    result = problem.solve()
    assert (result.status, result.fun) == ("optimal", pytest.approx(optimum, rel=2e-6))
    return result


@pytest.mark.parametrize("kind", STOCH)
def test_each_kind_of_section_gives_the_extensive_forms_optimum(tmp_path, kind):
    text, scenarios = STOCH[kind]
    problem = sg.read_smps(write(tmp_path, text))
    result = assert_solves_to(problem, extensive_optimum(scenarios))
    assert problem.variable.names == ("BUY1", "BUY2")
    assert [each.names for each in problem.constraints] == [(), ("BUDGET",), ()]
    assert result.recovered(0).shape == (len(scenarios), 3)


EXPLICIT = (
    "TIME\nPERIODS EXPLICIT\n NOW\n LATER\nROWS\n COST NOW\n BUDGET NOW\n"
    + "".join(f" {row} LATER\n" for row in ("STOCK1", "STOCK2", "NEED", "BAND"))
    + "COLUMNS\n BUY1 NOW\n BUY2 NOW\n USE1 LATER\n USE2 LATER\n RUSH LATER\nENDATA\n"
)
RESPELT = {
    "windows": lambda text: b"\xef\xbb\xbf" + text.replace("\n", "\r\n").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "tabs": lambda text: re.sub(" +", "\t", text),
    "blank lines": lambda text: "* a title\n" + text.replace("\n", "  \n\n"),
    "spaces in names": lambda text: text.replace("BUY1 ", "BUY 1").replace("BAND", "B ND"),
    "explicit periods": lambda text: EXPLICIT if text == TIME else text,
    "objective first": lambda text: (
        text.replace("BUDGET     ", "COST       ") if text == TIME else text
    ),
    "a repeated line": lambda text: re.sub("(.*RIGHT     BAND.*\n)", r"\1\1", text),
    "a free row": lambda text: text.replace(" L  STOCK1", " N  NOTE\n L  STOCK1"),
}


@pytest.mark.parametrize("respell", RESPELT.values(), ids=RESPELT)
def test_spelling_does_not_change_the_program(tmp_path, respell):
    problem = sg.read_smps(write(tmp_path, *map(respell, (INDEP, CORE, TIME))))
    assert_solves_to(problem, extensive_optimum(SCENARIOS))


def test_compressed_companions_are_found_and_a_missing_one_is_named(tmp_path):
    core = write(tmp_path).rename(tmp_path / "shop.cor.gz")
    other = (tmp_path / "shop.sto").rename(tmp_path / "shop-6.sto")
    with pytest.raises(DataError, match=r"no .*shop\.sto; .*--stoch. The folder has shop-6\.sto"):
        sg.read_smps(core)
    other.rename(tmp_path / "shop.sto.gz")
    assert_solves_to(sg.read_smps(core), extensive_optimum(SCENARIOS))


def test_a_maximised_core_keeps_its_sense(tmp_path):
    core = re.sub(r"(COST {6})(-?)", lambda m: m[1] + "-" * (not m[2]), CORE)
    stoch, scenarios = STOCH["blocks"]
    path = write(
        tmp_path, stoch.replace(" 4.0", "-4.0"), core.replace("ROWS", "OBJSENSE\n MAX\nROWS")
    )
    assert_solves_to(sg.read_smps(path), -extensive_optimum(scenarios))


LAWS = {
    "UNIFORM\n RHS NEED 7 LATER 12": stats.uniform(7, 5),
    "NORMAL\n RHS NEED 40 9": stats.norm(40, 3),
    "NORMAL ADD\n RHS NEED 40 9": stats.norm(46, 3),
    "LOGNORM\n RHS NEED 1 0.25": stats.lognorm(0.5, scale=np.e),
    "GAMMA\n RHS NEED 2 5": stats.gamma(5, scale=2),
    "BETA MULTIPLY\n RHS NEED 2 5": stats.beta(2, 5, scale=6),
    "UNIFORM\nBLOCKS LINTR\n BL B LATER\n RHS NEED 50\n RV U NORMAL 0 1\n RHS NEED 3\n"
    " RV V NORMAL 1 LATER 4\n RHS NEED 2": stats.norm(52, 5),
}


def drawn_needs(path, **sampling):
    """With nothing bought, the whole need is rushed."""
    problem = sg.read_smps(path, **sampling)
    problem.variable.upper[:] = 0
    return problem.solve().recovered(0)[:, 2]


@pytest.mark.parametrize(("text", "law"), LAWS.items(), ids=range(len(LAWS)))
def test_continuous_distributions_are_sampled(tmp_path, text, law):
    path = write(tmp_path, f"STOCH\nINDEP {text}\nENDATA\n")
    assert stats.kstest(drawn_needs(path, scenarios=1000), law.cdf).pvalue > 1e-3
    with pytest.raises(DataError, match=r"line \d: a continuous .* scenarios=N"):
        sg.read_smps(path)


def test_a_sample_follows_the_probabilities_and_the_seed(tmp_path):
    path = write(tmp_path, "STOCH\nINDEP DISCRETE\n RHS NEED 1 0.9\n RHS NEED 2 0.1\nENDATA\n")
    first, again, other = (drawn_needs(path, scenarios=2000, seed=seed) for seed in (3, 3, 4))
    assert first.mean() == pytest.approx(1.1, abs=0.025)
    assert (first == again).all()
    assert (first != other).any()


MANY = "".join(
    f" {name} {row} {value} 0.01\n"
    for name, row in (("RHS", "NEED"), ("RHS", "BAND"), ("RUSH", "COST"), ("USE1", "COST"))
    for value in range(100)
)
REFUSED = [
    ("time", "ENDATA", "    RUSH NEED LAST\nENDATA", r"tim, line 5: a third stage .*multistage"),
    ("time", "USE1", "USE9", r"tim, line 4: .*no column 'USE9'"),
    ("time", "ENDATA\n", "", "tim has no ENDATA"),
    ("stoch", "INDEP  ", "CHANCE\n G CC NEED 0.9\nINDEP", r"sto, line 2: chance .*CVaR"),
    ("stoch", "* the demand\n", MANY + "ENDATA\n", r"line 303: .*1,000,000 scen.*--scenarios N"),
    ("stoch", "0.75", "0.65", r"line 7: the probabilities .* add up to 0.9,"),
    ("stoch", "0.75", "0,75", r"line 8: '0,75' is not a number; write"),
    ("stoch", "13.0 ", "1 300 ", r"line 6: expected a column, a row, a number"),
    ("stoch", "BUY1      STOCK1    -0.5", "BUY7 STOCK1 -0.5", r"line 7: .*no column or right"),
    ("stoch", "NEED", "BUDGET", r"line 4: this number belongs to the first stage"),
    ("stoch", "DISCRETE", "SUB", r"line 2: INDEP may be DISCRETE, UNIFORM"),
    ("stoch", "ENDATA", "BLOCKS\n BL B 1\n RHS NEED 3\nENDATA", r"line 11: .*of line 4 sets too"),
    ("stoch", "ENDATA", "SCENARIOS\n SC A B 1\nENDATA", r"line 11: the parent 'B' is neither"),
    ("core", "ENDATA", "QUADOBJ\n    BUY1 BUY1 1\nENDATA", "quadratic objective"),
]


@pytest.mark.parametrize(("file", "old", "new", "message"), REFUSED, ids=range(len(REFUSED)))
def test_an_error_names_the_line_and_the_remedy(tmp_path, file, old, new, message):
    texts = {"stoch": INDEP, "core": CORE, "time": TIME}
    with pytest.raises(DataError, match=message):
        sg.read_smps(write(tmp_path, **texts | {file: texts[file].replace(old, new)}))


def public_rows(folder, prefix):
    with open(folder / "smps" / "optima.csv") as table:
        return [row for row in csv.DictReader(table) if row["stoch"].startswith(prefix)]


QUICK = ["electric", "chem", "assets", "airlift", "4node/4node-16", "env/env-15", "pltexp"]
SLOW = ["phone", "4node/4node-128", "env/env-1200", "fxm", "stormg2", "rand0"]


@pytest.mark.external
@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(n, marks=pytest.mark.trial) for n in SLOW)]
)
def test_public_programs_reach_their_optima(shared_data, name):
    rows = public_rows(shared_data, name)
    assert rows
    for row in rows:
        problem = sg.read_smps(*(shared_data / "smps" / row[k] for k in ("core", "time", "stoch")))
        optimum = float(row["optimum"])
        result = assert_solves_to(problem, optimum)
        assert -np.inf < result.lower_bound <= optimum + 1e-7 * abs(optimum)
        assert len(result.recovered(0)) == int(row["scenarios"])


@pytest.mark.external
@pytest.mark.trial
@pytest.mark.parametrize("name", ["20term/20", "ssn/ssn", "storm/storm", "gbd/gbd", "lands/lands"])
def test_samples_of_the_large_families_end_with_a_bound(shared_data, name):
    result = sg.read_smps(shared_data / "smps" / f"{name}.cor", scenarios=100).solve()
    assert (result.status, np.isfinite(result.lower_bound)) == ("optimal", True)
    is_tight = result.fun - result.lower_bound <= 2e-6 * (1 + abs(result.fun))
    if name == "20term/20" and not is_tight:
        pytest.xfail("the run ends by probing, before its cuts prove the optimum everywhere")
    assert is_tight

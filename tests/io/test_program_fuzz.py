"""Damaged MPS, LP and SMPS files give a problem or an error that names the file."""

import random
from collections import Counter

import pytest

import subgrad as sg
from subgrad.io.errors import DataError
from tests.io.smps_files import CORE, STOCH, TIME, write
from tests.io.test_fuzz import damaged
from tests.io.test_mps import LP
from tests.io.test_smps import EXPLICIT, LAWS

STOCHS = [text for text, _ in STOCH.values()] + [f"STOCH\nINDEP {law}\nENDATA\n" for law in LAWS]
MARKED = CORE.replace("    USE1  ", "    M  'MARKER'  'INTORG'\n    USE1  ", 1)
WORDS = [
    *" ".join([CORE, TIME, *STOCHS]).split(), "", "FX", "FR", "MI", "BV", "RV", "1e30", "-1e30",
    "1e308", "inf", "-1", "0", "'", "A B", "OBJSENSE", "MAX", "QUADOBJ", "'MARKER'",
]  # fmt: skip


def reworded(rng, text):
    """Damage that leaves the text well formed, and so gets further."""
    lines = [line.split(" ") for line in text.split("\n")]
    for _ in range(rng.randint(1, 3)):
        line, action = rng.choice(lines), rng.random()
        if action < 0.15:
            lines.remove(line)
        elif action < 0.3:
            lines.insert(rng.randrange(len(lines)), line.copy())
        else:
            line[rng.choice([k for k, word in enumerate(line) if word] or [0])] = rng.choice(WORDS)
    return "\n".join(map(" ".join, lines)).encode()


def read_damaged(folder, rng):
    def spoilt(text):
        return reworded(rng, text) if rng.random() < 0.6 else damaged(rng, text.encode())

    if (kind := rng.choice(["mps", "lp", "core", "time", "stoch", "stoch", "stoch"])) in (
        "mps",
        "lp",
    ):
        (folder / f"shop.{kind}").write_bytes(spoilt(LP if kind == "lp" else MARKED))
        return sg.read_mps(folder / f"shop.{kind}")
    texts = {"stoch": rng.choice(STOCHS), "core": CORE, "time": rng.choice([TIME, EXPLICIT])}
    path = write(folder, **texts | {kind: spoilt(texts[kind])})
    return sg.read_smps(path, scenarios=rng.choice([None, 3, 3]))


@pytest.mark.filterwarnings("ignore:(?s).*is it misspelt")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "seeds", [range(400), pytest.param(range(400, 20_000), marks=pytest.mark.trial)], ids=str
)
def test_a_damaged_file_gives_a_problem_or_a_clear_error(tmp_path, seeds):
    endings = Counter()
    for seed in seeds:
        try:
            endings[type(read_damaged(tmp_path, random.Random(seed)))] += 1
        except DataError as error:
            assert "shop." in str(error), seed
            endings[DataError] += 1
    assert min(endings[sg.Problem], endings[DataError]) > len(seeds) / 20

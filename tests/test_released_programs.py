"""Programs written for each release still run. Each passed on the release in its name.

They are fixtures: mend the library, and never the program.
"""

import subprocess
import sys
from pathlib import Path

import pytest

PROGRAMS = sorted((Path(__file__).parent / "fixtures" / "programs").glob("release_*.py"))


def test_every_release_has_a_program():
    assert {path.name.split("_")[1] for path in PROGRAMS} == {"1", "2"}


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda path: path.stem)
def test_a_released_program_still_runs(program, tmp_path):
    run = subprocess.run([sys.executable, program], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr

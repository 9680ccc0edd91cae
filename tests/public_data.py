"""Where the public data sets are, for the tests and the benchmarks."""

import os
from pathlib import Path

FOLDER = Path(os.environ.get("SUBGRAD_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))

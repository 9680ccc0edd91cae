"""Run benchmarks on one thread, and write docs/performance.md from the latest result of each."""

import argparse
import os
from importlib import import_module

SUITE = (
    "bundle", "lad", "sdp", "estimators", "cluster", "steps", "reproduction", "startup", "limits",
)  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(SUITE)}")
    parser.add_argument("--quick", action="store_true", help="a smoke test that writes nothing")
    parser.add_argument("--page", action="store_true", help="run nothing; only write the page")
    arguments = parser.parse_args()

    # Set before NumPy loads, and inherited by every child process.
    for name in ("OPENBLAS", "OMP", "MKL", "NUMBA", "RAYON"):
        os.environ[f"{name}_NUM_THREADS"] = "1"
    # These pin an older, slower BLAS kernel on some machines.
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(name, None)

    from benchmarks import page

    for name in () if arguments.page else arguments.names or SUITE:
        report = import_module(f"benchmarks.{name}").run(arguments.quick)
        print(page.section(report), flush=True)
        if not arguments.quick:
            page.store(name, report)
    if not arguments.quick:
        page.write(SUITE)


if __name__ == "__main__":
    main()

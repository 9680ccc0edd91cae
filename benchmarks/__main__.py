"""Run benchmarks on one thread. Each rewrites its own section of docs/performance.md."""

import argparse
import os
from importlib import import_module

# The modules of this folder that have a section, in the page's order.
SUITE = (
    "bundle",
    "large",
    "flows",
    "two_stage",
    "decomposition",
    "long_runs",
    "integers",
    "learning",
    "values",
    "lad",
    "sparse",
    "choice",
    "simplex",
    "sdp",
    "modelling",
    "translation",
    "quantiles",
    "bootstrap",
    "estimators",
    "cluster",
    "steps",
    "restarts",
    "reproduction",
    "reading",
    "startup",
    "limits",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(SUITE)}")
    parser.add_argument("--quick", action="store_true", help="a smoke test that writes nothing")
    parser.add_argument(
        "--page", action="store_true", help="run nothing; write the sections from their last runs"
    )
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in SUITE]:
        parser.error(f"{', '.join(unknown)}: not in SUITE, in benchmarks/__main__.py")

    # Set before NumPy loads, and inherited by every child process.
    for name in ("OPENBLAS", "OMP", "MKL", "NUMBA", "RAYON"):
        os.environ[f"{name}_NUM_THREADS"] = "1"
    # These pin an older, slower BLAS kernel on some machines.
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(name, None)

    from benchmarks import page

    for name in arguments.names or SUITE:
        if not arguments.page:
            report = import_module(f"benchmarks.{name}").run(arguments.quick)
            print(page.section(report), flush=True)
            if arguments.quick:
                continue
            page.store(name, report)
        page.publish(name, SUITE)


if __name__ == "__main__":
    main()

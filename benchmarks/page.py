"""Turning reports into docs/performance.md."""

import json
import math
import os
import platform
from collections.abc import Sequence
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

from benchmarks.harness import Goal, Report, Table, Timing

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "out" / "bench"
_PACKAGES = (
    "numpy", "scipy", "numba", "cvxpy", "clarabel", "scs", "highspy", "statsmodels",
    "scikit-learn", "rehline", "dask",
)  # fmt: skip


def store(name: str, report: Report) -> None:
    RESULTS.mkdir(parents=True, exist_ok=True)
    text = json.dumps(asdict(report), indent=1, default=lambda number: number.item())
    (RESULTS / f"{name}.json").write_text(text)


def write(suite: Sequence[str]) -> None:
    """Write the page and its plot, if every benchmark has a stored result."""
    if missing := [name for name in suite if not (RESULTS / f"{name}.json").exists()]:
        print(f"docs/performance.md is unchanged: no result yet for {', '.join(missing)}")
        return
    from benchmarks.profile import plot_profiles

    reports = [_load(name) for name in suite]
    plot_profiles(reports, ROOT / "docs" / "images" / "performance-profile.png")
    sections = [_introduction(), *map(section, reports)]
    (ROOT / "docs" / "performance.md").write_text("\n".join(sections), encoding="utf-8")


def section(report: Report) -> str:
    tables = list(report.tables)
    if report.timings:
        tables.insert(0, _timing_table(report.timings))
    if report.goals:
        rows = [[g.aim, g.measured, "met" if g.met else "**missed**"] for g in report.goals]
        tables.insert(0, Table("", ["aim", "measured", ""], rows))
    return "\n".join(
        [f"## {report.title}\n", report.method.strip() + "\n", *map(_markdown, tables)]
    )


def _load(name: str) -> Report:
    record = json.loads((RESULTS / f"{name}.json").read_text())
    kinds = {"goals": Goal, "timings": Timing, "tables": Table}
    lists = {key: [kind(**item) for item in record[key]] for key, kind in kinds.items()}
    return Report(record["title"], record["method"], **lists)


def _introduction() -> str:
    versions = ", ".join(f"{package} {version(package)}" for package in _PACKAGES)
    return (
        "# Performance\n\n"
        "`make bench` measures every figure here and writes this page; `make bench ONLY=lad` "
        "repeats one section. Each peer runs in the same run, on one thread unless a section says "
        "otherwise, and each answer is checked apart from the solver that gave it. Times are the "
        "best of up to five calls, or one call where that takes over a second. The "
        "machine is a virtual one, on which a time can vary by half between runs.\n\n"
        f"Machine: {_processor()}, {os.cpu_count()} cores, {platform.system()}, Python "
        f"{platform.python_version()}. Packages: {versions}.\n\n"
        "![Performance profiles](images/performance-profile.png)\n\n"
        "A profile shows the share of a section's problems that a solver finishes, at the "
        "required accuracy, within a given factor of the fastest solver's time.\n"
    )


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


def _timing_table(timings: list[Timing]) -> Table:
    solvers = list(dict.fromkeys(timing.solver for timing in timings))
    cells: dict[str, dict[str, str]] = {}
    for timing in timings:
        cell = "out of memory" if math.isinf(timing.seconds) else f"over {timing.seconds:.3g}"
        if timing.error is not None:
            cell = f"{timing.seconds:.3g} ({timing.error:.0e}){'' if timing.solved else ' ✗'}"
        cells.setdefault(timing.problem, {})[timing.solver] = cell
    rows = [[problem, *(row.get(s, "") for s in solvers)] for problem, row in cells.items()]
    caption = "Seconds, with the relative error in brackets; ✗ misses the required accuracy."
    return Table(caption, ["problem", *solvers], rows)


def _markdown(table: Table) -> str:
    lines = [table.header, ["---"] * len(table.header), *table.rows]
    body = "".join(
        "| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |\n" for line in lines
    )
    return f"{table.caption}\n\n{body}" if table.caption else body

"""Turning a report into its section of docs/performance.md.

A section runs from the line ``<!-- benchmark: NAME -->`` to the next such line. The text above the
first one is written by hand.
"""

import json
import math
import os
import platform
import re
from collections.abc import Sequence
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

from benchmarks.harness import Report, Table, Timing

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "out" / "bench"
PAGE = ROOT / "docs" / "performance.md"
_MARK = re.compile(r"^<!-- benchmark: (\w+) -->\n", re.MULTILINE)


def store(name: str, report: Report) -> None:
    RESULTS.mkdir(parents=True, exist_ok=True)
    record = asdict(report) | {"setting": _setting(report)}
    text = json.dumps(record, indent=1, default=lambda number: number.item())
    (RESULTS / f"{name}.json").write_text(text)


def publish(name: str, suite: Sequence[str]) -> None:
    """Replace one section, and its profile, by the stored result. The others stay as they are."""
    stored = RESULTS / f"{name}.json"
    if not stored.exists():
        print(f"{name} has not been run here, so its section is unchanged")
        return
    record = json.loads(stored.read_text())
    report = Report(
        record["title"],
        record["method"],
        timings=[Timing(**each) for each in record["timings"]],
        tables=[Table(**each) for each in record["tables"]],
    )
    parts = [section(report)]
    picture = f"images/profile-{name}.png"
    if _has_profile(report):
        from benchmarks.profile import plot_profile

        plot_profile(report.timings, PAGE.parent / picture)
        parts.append(f"![Performance profile]({picture})\n")
    else:
        (PAGE.parent / picture).unlink(missing_ok=True)
    parts.append(f"`make bench ONLY={name}` on {record['setting']}.\n")
    text = with_section(PAGE.read_text(encoding="utf-8"), name, "\n".join(parts), suite)
    PAGE.write_text(text, encoding="utf-8")


def with_section(page: str, name: str, text: str, suite: Sequence[str]) -> str:
    """The page with `text` as the section `name`, and the sections of `suite` in its order."""
    introduction, *rest = _MARK.split(page)
    sections = dict(zip(rest[::2], rest[1::2], strict=True)) | {name: text}
    kept = [each for each in suite if each in sections]
    marked = [f"<!-- benchmark: {each} -->\n\n{sections[each].strip()}" for each in kept]
    return "\n\n".join([introduction.strip(), *marked]) + "\n"


def section(report: Report) -> str:
    tables = list(report.tables)
    if report.timings:
        tables.insert(0, _timing_table(report.timings))
    return "\n".join(
        [f"## {report.title}\n", report.method.strip() + "\n", *map(_markdown, tables)]
    )


def _has_profile(report: Report) -> bool:
    """A profile needs a peer, and says nothing new about a handful of problems."""
    solvers = {timing.solver for timing in report.timings}
    return len(solvers) > 1 and len({timing.problem for timing in report.timings}) >= 6


def _setting(report: Report) -> str:
    packages = dict.fromkeys(["numpy", "scipy", "numba", *report.packages])
    versions = [each if " " in each else f"{each} {version(each)}" for each in packages]
    machine = f"{_processor()}, {os.cpu_count()} cores, {platform.system()}"
    return f"{machine}, with Python {platform.python_version()}, {', '.join(versions)}"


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

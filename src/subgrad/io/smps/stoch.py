"""The stoch file: which of the core's numbers are random, and how."""

import os
import re
from collections.abc import Iterator

from subgrad.io.smps.core import Core, Line, Place
from subgrad.io.smps.distributions import CONTINUOUS, Continuous, Discrete

_NOT_CONVEX = "chance constraints are not convex; bound the row's CVaR in a Python model instead"
_AS_SCENARIOS = "sections are not read; write the outcomes as SCENARIOS"
_REFUSED = {
    "CHANCE": _NOT_CONVEX,
    "ICC": "integrated chance constraints are not read; write them with sg.pos in a Python model",
    "SIMPLE": "SIMPLE sections are not read; give the core columns for surplus and shortage",
    "ROBUST": "ROBUST sections are not read; write the penalties in a Python model",
    "PLINQUAD": "PLINQUAD sections are not read; write the penalties in a Python model",
    "NODES": f"NODES {_AS_SCENARIOS}",
    "DISTRIB": f"DISTRIB {_AS_SCENARIOS}",
}
_LAWS = {
    "INDEP": ("DISCRETE", *CONTINUOUS),
    "BLOCKS": ("DISCRETE", "LINTR"),
    "SCENARIOS": ("DISCRETE",),
}
_ALIASES = {"LOGNORMAL": "LOGNORM", "LINTRAN": "LINTR", "MULT": "MULTIPLY"}
_CHANGES = ("REPLACE", "ADD", "MULTIPLY")
_BOUNDS = {"LO": ("lower",), "UP": ("upper",), "FX": ("lower", "upper")}


class Stoch:
    """`sources` are independent. Each sets some of the `places`, first named on `lines`."""

    def __init__(self, path: str | os.PathLike[str], core: Core, periods: list[str]) -> None:
        self.places: list[Place] = []
        self.lines: list[Line] = []
        self._core, self._periods = core, periods
        self._core_values: list[float] = []
        self._numbers: dict[Place, int] = {}
        self._found: dict[tuple[str, ...], list[int]] = {}
        self._discrete: dict[tuple[str, ...], Discrete] = {}
        self._continuous: list[Continuous] = []
        self._scenarios: dict[str, int] = {}
        self._section = self._law = self._change = ""
        self._open: dict[int, float] | None = None  # what lines of entries go into
        for line in core.lines(path, {"STOCH", "NAME", *_LAWS, *_REFUSED}):
            if line.title:
                self._begin_section(line)
            elif self._section == "INDEP":
                self._read_independent(line)
            elif self._section in _LAWS:
                self._read_joint(line)
            else:
                raise line.unlike("STOCH, and then INDEP, BLOCKS or SCENARIOS")
        self.sources: list[Discrete | Continuous] = [*self._discrete.values(), *self._continuous]
        self.owners: dict[int, Discrete | Continuous] = {}
        for source in self.sources:
            source.finish(self._core_values)
            for k in source.places:
                if (other := self.owners.setdefault(k, source)) is not source:
                    raise source.line.error(
                        f"this sets a number that the distribution of line {other.line.number} "
                        "sets too"
                    )

    def _begin_section(self, line: Line) -> None:
        if line.title in _REFUSED:
            raise line.error(_REFUSED[line.title])
        self._section, self._open = line.title, None
        if laws := _LAWS.get(line.title):
            words = [_ALIASES.get(each, each) for each in line.fields]
            self._change = words.pop() if words and words[-1] in _CHANGES else "REPLACE"
            self._law = " ".join(words) or "DISCRETE"
            if self._law not in laws:
                raise line.error(f"{line.title} may be {', '.join(laws)}, and not {self._law:.40}")
            if self._law == "LINTR" and self._change != "REPLACE":
                raise line.error("the values of LINTR must replace those of the core")

    def _read_independent(self, line: Line) -> None:
        names, numbers = self._split(line)
        if len(numbers) not in (2, 3) or not self._is_period(numbers[1:-1]):
            last = "a probability" if self._law == "DISCRETE" else "another"
            raise line.unlike(f"a column, a row, a number, perhaps the period, and {last}")
        places = self._places_of(line, names)
        if self._law == "DISCRETE":
            source = self._source(line, "INDEP", *map(str, places or names))
            self._set(source.add(line, numbers[-1], None), line, places, numbers[0])
            return
        self._continuous.append(continuous := Continuous(line))
        factors = continuous.add(line, self._law, numbers[0], numbers[-1])
        for k in places:
            factors[k] = self._core_values[k] if self._change == "MULTIPLY" else 1.0
            continuous.offsets[k] = self._core_values[k] if self._change == "ADD" else 0.0

    def _read_joint(self, line: Line) -> None:
        """A line of BLOCKS or SCENARIOS, which begins an outcome or else adds to the open one."""
        fields, code = line.fields, line.fields[0].upper()
        if fields[0] in self._core.columns and fields[1:2] and self._is_row(fields[1]):
            code = ""
        if code == "SC" and self._section == "SCENARIOS":
            self._begin_scenario(line)
        elif code == "BL" and self._law == "LINTR":
            self._continuous.append(Continuous(line))
            self._open = self._continuous[-1].offsets
        elif code == "BL" and self._section == "BLOCKS":
            if len(fields) not in (3, 4) or not self._is_period(fields[2:-1]):
                raise line.unlike("BL, the block's name, the period and a probability")
            # An outcome lists only how it differs from the block's first.
            source = self._source(line, "BLOCKS", fields[1])
            self._open = source.add(line, fields[-1], 0 if source.weights else None)
        elif self._open is None:
            raise line.unlike("SC" if self._section == "SCENARIOS" else "BL")
        elif code == "RV" and self._law == "LINTR":
            if len(fields) not in (5, 6) or fields[2].upper() not in CONTINUOUS:
                raise line.unlike(f"RV, a name, one of {', '.join(CONTINUOUS)}, and two numbers")
            self._open = self._continuous[-1].add(line, fields[2].upper(), fields[3], fields[-1])
        else:
            for names, value in self._entries(line):
                self._set(self._open, line, self._places_of(line, names), value)

    def _begin_scenario(self, line: Line) -> None:
        if len(line.fields) not in (4, 5) or not self._is_period(line.fields[4:]):
            raise line.unlike("SC, the scenario's name, its parent, a probability and the period")
        _, name, parent, probability = line.fields[:4]
        if parent not in self._scenarios and parent.upper() != "ROOT":
            raise line.error(f"the parent {parent!r:.40} is neither ROOT nor an earlier scenario")
        source = self._source(line, "SCENARIOS")
        self._open = source.add(line, probability, self._scenarios.get(parent))
        self._scenarios[name] = len(source.weights) - 1

    def _source(self, line: Line, *key: str) -> Discrete:
        if key not in self._discrete:
            self._discrete[key] = Discrete(line)
        return self._discrete[key]

    def _entries(self, line: Line) -> Iterator[tuple[list[str], str]]:
        names, rest = self._split(line)
        if len(rest) not in ((1, 3) if len(names) == 2 else (1,)):
            raise line.unlike("a column, then one or two rows with their values")
        yield names, rest[0]
        if rest[1:]:
            yield [names[0], rest[1]], rest[2]

    def _split(self, line: Line) -> tuple[list[str], list[str]]:
        """A column and a row, or the kind of a bound, its set and a column; and the rest."""
        fields = line.fields
        is_bound = fields[0].upper() in _BOUNDS and fields[2:] and fields[2] in self._core.columns
        count = 3 if is_bound and not self._is_row(fields[1]) else 2
        return fields[:count], fields[count:]

    def _set(self, changes: dict[int, float], line: Line, places: list[int], field: str) -> None:
        value = line.number_in(field)
        for k in places:
            if k in changes:
                raise line.error("this number is set twice in one outcome; a BL or SC may be lost")
            old = self._core_values[k]
            is_whole = self._change == "REPLACE"
            changes[k] = (
                value if is_whole else old + value if self._change == "ADD" else old * value
            )

    def _places_of(self, line: Line, names: list[str]) -> list[int]:
        if (key := tuple(names)) not in self._found:
            places = self._resolved(line, names)
            for place in places:
                if self._numbers.setdefault(place, len(self.places)) == len(self.places):
                    self.places.append(place)
                    self.lines.append(line)
                    self._core_values.append(self._core.value(place))
            self._found[key] = [self._numbers[place] for place in places]
        return self._found[key]

    def _resolved(self, line: Line, names: list[str]) -> list[Place]:
        core = self._core
        if len(names) == 3:
            return [Place(kind, core.columns[names[2]]) for kind in _BOUNDS[names[0].upper()]]
        name, row = names
        if not self._is_row(row):
            raise line.error(f"{core.name} has no row {row!r:.40}")
        is_objective = row not in core.rows and row == next(iter(core.free_rows))
        if name in core.columns:
            if row in core.rows:
                return [Place("entry", core.rows[row], core.columns[name])]
            return [Place("cost", core.columns[name])] * is_objective
        # Files often call the right-hand side otherwise than their core does.
        is_side = re.match("RHS|RIGHT", name, re.I) or "rhs" not in core.set_names.values()
        if not (kind := core.set_names.get(name, "rhs" if is_side else "")):
            raise line.error(f"{core.name} has no column or right-hand side {name!r:.40}")
        if row in core.rows:
            return [Place(kind, core.rows[row])]
        return [Place("objective", 0)] * (is_objective and kind == "rhs")

    def _is_row(self, name: str) -> bool:
        return name in self._core.rows or name in self._core.free_rows

    def _is_period(self, fields: list[str]) -> bool:
        """The core's rows settle the stage, so any name will do; a stray number will not."""
        return all(each in self._periods or each[0] not in "+-.0123456789" for each in fields)

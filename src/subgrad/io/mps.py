"""Linear and quadratic programs in MPS and LP files, which HiGHS parses."""

import os
import re
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.io.errors import DataError
from subgrad.io.source import source_name
from subgrad.io.text import read_text
from subgrad.methods.highs.library import ModelFile, parse_model
from subgrad.model.atoms.quadratic import quad_form
from subgrad.model.constraint import Constraint
from subgrad.model.expression import Expression
from subgrad.model.objective import Maximize
from subgrad.model.variable import Variable
from subgrad.solve.problem import Problem

# HiGHS warns of these and reads on, so that it would solve another model than the file's.
_LOSS = re.compile(r"(?<!tolerance of 1e-12: )ignored\b(?! 0 )|same name")
# A line of COLUMNS has three fields or five. HiGHS drops the rest of any other in silence.
_ODD_LINE = re.compile(r"^ *[^\s*]\S*( +\S+(( +\S+){2}|( +\S+){4,})?)? *$", re.MULTILINE)
_NUMBER = re.compile(r" *([-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)? *")
_SECTIONS = "ROWS|COLUMNS|RHS|RANGES|BOUNDS|SOS|QUADOBJ|QMATRIX|QSECTION|QCMATRIX|OBJSENSE|ENDATA"


def read_mps(path: str | os.PathLike[str], *, relax: bool = False) -> Problem:
    """Read a linear or convex quadratic program from an MPS or LP file.

    Parameters
    ----------
    path : path-like
        The file, which may be compressed with gzip, bzip2 or xz; ``"-"`` is standard input.
    relax : bool
        Take the integer columns as continuous.

    Returns
    -------
    Problem
        Its one variable has the columns' `names`. Its three constraints are the equalities, the
        rows with an upper limit and those with a lower one, and each has its rows' `names`.

    Raises
    ------
    ValueError
        If the file is malformed or not convex, or has what subgrad cannot solve, such as SOS.
    """
    name, text = source_name(path), model_text(path)
    is_lp = re.search(r"\.lp(\.\w+)?$", name, re.I) or not (
        section(text, "ROWS") or re.search(r"\.mps(\.\w+)?$", name, re.I)
    )
    file = parse_text(text, name, "lp" if is_lp else "mps")
    data = file.data
    x = column_variable(file, name, np.arange(len(file.columns)), relax)
    objective = data.cost @ x + data.constant
    if file.hessian.nnz:
        try:
            objective += quad_form(x, file.hessian / 2)
        except ModelError:
            raise DataError(f"{name}: the quadratic objective is not convex.") from None
    rows = row_constraints(x, data.matrix, data.row_lower, data.row_upper, file.rows)
    try:
        return Problem(objective if file.sense > 0 else Maximize(objective), rows)
    except ModelError:
        raise DataError(f"{name}: the quadratic objective curves the wrong way.") from None


def model_text(path: str | os.PathLike[str]) -> str:
    """A file's text, with spaces for every other kind of blank."""
    return re.sub(r"[^\S\n ]", " ", read_text(path)[0])


def section(text: str, title: str) -> re.Match[str] | None:
    """A section of an MPS file, whose lines are the match's first group."""
    end = rf"(?=^ *(?:{_SECTIONS}) *$|^Q\w+ +\S+ *$|\Z)"
    header = re.search(rf"^ *{title} *$", text, re.MULTILINE)
    rest = re.compile(rf"\n((?:.*\n)*?){end}", re.MULTILINE)
    return rest.match(text, header.end()) if header else None


def without_set_names(text: str) -> str:
    """HiGHS refuses the name of a set on a section's own line, which many public files have."""
    return re.sub(r"^(RHS|RANGES|BOUNDS) +\S+ *$", r"\1", text, flags=re.MULTILINE)


def parse_text(text: str, name: str, kind: str = "mps") -> ModelFile:
    """The model in the text of an MPS or LP file, with nothing left out."""
    text = _without_repeats(without_set_names(text)) if kind == "mps" else text
    with TemporaryDirectory() as folder:
        # HiGHS reads only a file, and tells its format by its name.
        (copy := Path(folder, f"model.{kind}")).write_bytes(text.encode())
        try:
            file, complaints = parse_model(str(copy))
        except (UnicodeDecodeError, ValueError, IndexError, RuntimeError) as error:
            raise DataError(f"{name} is not a valid {kind.upper()} file: {error}") from None
    complaints = [each.replace(str(copy), name) for each in complaints]
    losses = [each for each in complaints if _LOSS.search(each)]
    if file is None or losses:
        reason = [*losses, *complaints, "HiGHS cannot read it"][0]
        if kind == "mps" and not re.search(r"^ *ENDATA", text, re.MULTILINE):
            raise DataError(f"{name} has no ENDATA: it is cut short, or is not an MPS file.")
        if reason.startswith("No coefficient"):
            _check_fields(text, name)
        raise DataError(f"{name}{_line_of(reason, text)}: {reason.removesuffix(': ignored')}")
    if not file.columns:
        raise DataError(f"{name} has no columns, or is not an {kind.upper()} file.")
    if kind == "mps":
        is_fixed = any("fixed format" in each for each in complaints)
        (_check_places if is_fixed else _check_fields)(text, name)
        columns = section(text, "COLUMNS")
        if columns and f"{file.columns[-1]} " not in columns[1]:
            message = f"{name}: column {file.columns[-1]} is not in COLUMNS; is it misspelt?"
            warnings.warn(message, stacklevel=3)
    data = file.data
    numbers = (data.cost, data.matrix.data, file.hessian.data, data.constant)
    if not all(np.isfinite(each).all() for each in numbers):
        raise DataError(f"{name} has a cost or an entry that is infinite, or 1e20 or more.")
    if file.semicontinuous.any():
        raise DataError(
            f"{name}: column {file.columns[file.semicontinuous.argmax()]} is semi-continuous; "
            "model that with a binary column instead."
        )
    # PuLP gives the sense only in a comment.
    return file._replace(sense=-1) if text.startswith("*SENSE:Maximize") else file


def has_spaced_names(file: ModelFile) -> bool:
    """Whether the fields of its lines are told apart by their places alone."""
    return " " in "".join([*file.columns, *file.rows])


def column_variable(file: ModelFile, name: str, columns: Any, relax: bool) -> Variable:
    """The variable for some of the file's columns."""
    lower, upper = file.data.lower[columns], file.data.upper[columns]
    names = tuple(file.columns[each] for each in columns)
    if (is_crossed := ~(lower <= upper)).any():
        j = is_crossed.argmax()
        raise DataError(
            f"{name}: column {names[j]} has the lower bound {lower[j]:g}, above its upper bound "
            f"{upper[j]:g}." + " To have no lower bound, give it an MI line." * int(lower[j] == 0)
        )
    x = Variable(
        len(names), lower, upper, name="x", integer=file.data.integer[columns] & (not relax)
    )
    x.names = names
    return x


class NamedRows(Constraint):
    """Rows of a file, with their `names`."""

    def __init__(self, rows: Constraint, names: list[str]) -> None:
        super().__init__(rows.expression, rows.is_equality, str(rows))
        self.names = tuple(names)


def row_constraints(
    x: Expression, matrix: sparse.csr_array, lower: Array, upper: Array, names: list[str]
) -> list[Constraint]:
    """The equalities, the upper limits and the lower limits of ``matrix @ x``."""
    is_equal = lower == upper
    kinds = is_equal, np.isfinite(upper) & ~is_equal, np.isfinite(lower) & ~is_equal
    equal, below, above = parts = [np.flatnonzero(kind) for kind in kinds]
    rows = (
        matrix[equal] @ x == upper[equal],
        matrix[below] @ x <= upper[below],
        matrix[above] @ x >= lower[above],
    )
    return [NamedRows(c, [names[i] for i in part]) for c, part in zip(rows, parts, strict=True)]


def _without_repeats(text: str) -> str:
    """A right-hand side or a bound that is stated twice over does no harm, so it is left out."""
    for title in ("RHS", "BOUNDS"):
        if found := section(text, title):
            lines, firsts = found[1].split("\n"), dict[str, int]()
            kept = (x if firsts.setdefault(x, k) == k else "" for k, x in enumerate(lines))
            text = text[: found.start(1)] + "\n".join(kept) + text[found.end(1) :]
    return text


def _check_fields(text: str, name: str) -> None:
    columns = section(text, "COLUMNS")
    if columns and (odd := _ODD_LINE.search(text, *columns.span(1))):
        line = text.count("\n", 0, odd.start()) + 1
        raise DataError(
            f"{name}, line {line}: expected a column, then one or two rows with their values, "
            f"not {odd[0].strip()!r:.80}."
        )


def _check_places(text: str, name: str) -> None:
    """HiGHS reads names with spaces by their places, and then takes whatever is in a number's."""
    for title in ("COLUMNS", "RHS", "RANGES", "BOUNDS"):
        found = section(text, title)
        for k, line in enumerate(found[1].split("\n") if found else ()):
            gaps, numbers = (
                line[12:14] + line[22:24] + line[36:39] + line[47:49],
                (line[24:36], line[49:]),
            )
            is_tidy = not gaps.strip() and all(map(_NUMBER.fullmatch, numbers))
            if found and not (is_tidy or line.startswith("*") or "'MARKER'" in line):
                number = text.count("\n", 0, found.start(1)) + k + 1
                raise DataError(
                    f"{name}, line {number}: a name seems to have a space, so the fields must be "
                    f"in the columns of fixed MPS, and those of {line.strip()!r:.80} are not."
                )


def _line_of(reason: str, text: str) -> str:
    """HiGHS quotes what is wrong in an MPS file. This finds the first line with it."""
    words = re.findall(r'"([^"\n]+)"', reason) + re.findall(r"\(([^\s()]+)\)", reason)
    if words and "\n" not in reason:
        lines = enumerate(text.split("\n"), 1)
        fits = (n for n, line in lines if all(f" {w.strip()} " in f" {line} " for w in words))
        if "duplicate" not in reason and (found := next(fits, None)):
            return f", line {found}"
    return ""

"""Every public name has a numpydoc docstring, and a place in the manual's reference."""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest

import subgrad
from subgrad import catalog, estimators
from subgrad.experiments.compare import Comparison
from subgrad.fitting.coefficients import CoefficientTable
from subgrad.interfaces import cvxpy
from subgrad.io.columns import Table
from subgrad.model.oracle_check import OracleCheck
from subgrad.solve.history import History

REFERENCE = Path(__file__).parents[1] / "docs" / "reference"
NAMES = {
    f"{module.__name__}.{name}": item
    for module in (subgrad, catalog, estimators, cvxpy)
    for name in module.__all__
    if not inspect.ismodule(item := getattr(module, name))
}
# Users get these from subgrad and never build them.
RETURNED = (CoefficientTable, Comparison, History, OracleCheck, Table)
NAMES |= {f"{kind.__module__}.{kind.__name__}": kind for kind in RETURNED}
RECORDS = (History, OracleCheck, catalog.Entry, subgrad.Progress, subgrad.Result)
NOT_BUILT = (*RETURNED, *RECORDS, subgrad.Constraint, subgrad.Expression, subgrad.Status)
# Their other members are for subgrad's own use, or for CVXPY's.
ONLY = {
    Table: ["resolve"],
    subgrad.Constraint: [],
    subgrad.Expression: [],
    subgrad.Variable: [],
    cvxpy.SubgradSolver: [],
}


def methods(kind):
    for name in ONLY.get(kind, dir(kind)):
        member = inspect.getattr_static(kind, name)
        member = member.fget if isinstance(member, property) else member
        is_ours = inspect.isfunction(member) and member.__module__.startswith("subgrad")
        if is_ours and not name.startswith("_"):
            yield name, member


def documented():
    for name, item in NAMES.items():
        yield pytest.param(item, id=name)
        for member_name, member in methods(item) if inspect.isclass(item) else ():
            yield pytest.param(member, id=f"{name}.{member_name}")


def entries(docstring, heading):
    """The names that a section describes."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring, flags=re.MULTILINE)
    body = dict(zip(parts[::2], parts[1::2], strict=True)).get(heading, "")
    heads = [line.partition(" :")[0] for line in body.splitlines() if line[:1].strip()]
    return {name.strip(" *\\") for head in heads for name in head.split(",")}


@pytest.mark.parametrize("item", list(documented()))
def test_a_public_name_has_a_numpydoc_docstring(item):
    docstring = inspect.cleandoc(item.__doc__ or "")
    assert docstring.partition("\n\n")[0].endswith("."), "it needs a summary"
    if item in RECORDS:
        is_dataclass = dataclasses.is_dataclass(item)
        fields = [each.name for each in dataclasses.fields(item)] if is_dataclass else item._fields
        assert {name for name in fields if name[0] != "_"} <= entries(docstring, "Attributes")
    if item in NOT_BUILT or (inspect.isclass(item) and issubclass(item, Exception)):
        return
    signature = inspect.signature(item)
    arguments = set(signature.parameters) - {"self"}
    described = entries(docstring, "Parameters") | entries(docstring, "Other Parameters")
    assert arguments <= described, "Parameters must name every argument"
    if arguments and not inspect.isclass(item) and signature.return_annotation is not None:
        assert entries(docstring, "Returns"), "it needs a Returns section"


def test_the_reference_lists_every_public_name_once():
    text = "".join(page.read_text(encoding="utf-8") for page in REFERENCE.glob("*.md"))
    assert sorted(re.findall(r"^::: (\S+)$", text, re.MULTILINE)) == sorted(NAMES)

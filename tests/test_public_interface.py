"""The released names, signatures and flags, one a line in fixtures/public-interface.txt.

A line may be added, or gain optional arguments. None may lose anything.
"""

import ast
import dataclasses
import inspect
from pathlib import Path

import subgrad
from subgrad import catalog, estimators
from subgrad.cli.main import main
from subgrad.experiments.compare import Comparison
from subgrad.interfaces import cvxpy
from subgrad.io.columns import Table
from subgrad.methods.registry import ENGINES, engine_class
from subgrad.model.oracle_check import OracleCheck
from subgrad.solve.history import History

PINNED = Path(__file__).parent / "fixtures" / "public-interface.txt"
FIRST_RELEASE = PINNED.with_name("first-release-interface.txt")
# Users get these from subgrad and never build them, so only their members are promised.
RETURNED = (subgrad.Result, subgrad.Progress, History, Comparison, OracleCheck, catalog.Entry)
# Of these only the operators, `shape` and `size` are promised.
OPAQUE = (subgrad.Expression, subgrad.Constraint)
TABLE_MEMBERS = ("names", "notes", "resolve", "__getitem__")


def signature(function):
    plain = inspect.signature(function)
    parameters = [each.replace(annotation=each.empty) for each in plain.parameters.values()]
    return str(plain.replace(parameters=parameters, return_annotation=plain.empty))


def members(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    for name in sorted({*vars(kind), *(field.name for field in fields)}):
        member = getattr(kind, name, None)
        if not name.startswith("_"):
            yield f"{kind.__name__}.{name}{signature(member) if inspect.isfunction(member) else ''}"


def interface():
    for module in (subgrad, catalog, estimators, cvxpy):
        for name in sorted(module.__all__):
            item = getattr(module, name)
            is_called = callable(item) and item not in (
                *RETURNED, *OPAQUE, subgrad.Status, subgrad.ModelError, subgrad.OracleError,
            )  # fmt: skip
            yield f"{module.__name__}.{name}{signature(item) if is_called else ''}"
    for kind in (subgrad.Problem, subgrad.Status, *RETURNED):
        yield from members(kind)
    yield from (f"Table.{name}" for name in TABLE_MEMBERS if name in dir(Table("", [], [], [])))
    for method in ENGINES:
        for option in dataclasses.fields(engine_class(method).Options):
            yield f"method {method}: {option.name}={option.default!r}"
    for name in main.list_commands(None):
        for parameter in main.get_command(None, name).params:
            if parameter.param_type_name == "option":
                yield f"subgrad {name} {' '.join(parameter.opts)}"
    yield from (f"catalog {name}" for name in catalog.names())


def test_the_public_interface_is_the_pinned_one():
    assert list(interface()) == PINNED.read_text().splitlines()


def parameters(line):
    """The names that go by position, and each name's default, or None where there is none."""
    listed = ast.parse(f"def f({line.partition('(')[2] or ')'}: pass").body[0].args
    by_position = [each.arg for each in listed.posonlyargs + listed.args]
    defaults = [None] * (len(by_position) - len(listed.defaults)) + listed.defaults
    names = by_position + [each.arg for each in listed.kwonlyargs]
    texts = [each and ast.unparse(each) for each in defaults + listed.kw_defaults]
    rest = {"*": listed.vararg, "**": listed.kwarg}
    return by_position, dict(zip(names, texts, strict=True)) | {k: "" for k in rest if rest[k]}


def test_every_call_of_the_first_release_still_fits():
    today = {line.partition("(")[0]: line for line in interface()}
    for line in FIRST_RELEASE.read_text().splitlines():
        old_order, old = parameters(line)
        order, new = parameters(today[line.partition("(")[0]])
        assert order[: len(old_order)] == old_order, line
        assert all(name in new and old[name] in (None, new[name]) for name in old), line
        assert all(new[name] is not None for name in new.keys() - old.keys()), line


def test_nothing_else_is_listed_as_public():
    assert set(dir(subgrad)) == {*subgrad.__all__, "__version__"}

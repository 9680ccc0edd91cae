"""Imports go one way."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import subgrad

PACKAGE = Path(subgrad.__file__).parent
# A package may import those in earlier groups, and the single modules at the top.
LAYERS = [
    ["model"], ["evaluate"], ["methods"], ["solve"], ["decompose"], ["io"],
    ["catalog", "interfaces", "fitting"], ["experiments", "estimators"], ["cli"],
]  # fmt: skip
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
PEERS = {"clarabel", "highspy", "scs", "statsmodels", "rehline"}


def imports(walk=ast.walk):
    """Each source file with each dotted name that it imports."""
    for path in PACKAGE.rglob("*.py"):
        for node in walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    yield path.relative_to(PACKAGE), (prefix + alias.name).split(".")


def module_of(dotted):
    """The source file that a dotted name is, or is defined in."""
    for length in range(len(dotted), 0, -1):
        path = PACKAGE.joinpath(*dotted[1:length])
        for candidate in (path / "__init__.py", path.with_suffix(".py")):
            # A file system may ignore case, and take the class `Variable` for `variable.py`.
            if candidate.is_file() and path.name.islower():
                return candidate.relative_to(PACKAGE)
    return Path("__init__.py")


def executed(node):
    """The nodes below this one, inside functions too, without those for type checkers alone."""
    if not (isinstance(node, ast.If) and ast.unparse(node.test).lstrip("_") == "TYPE_CHECKING"):
        yield node
        for child in ast.iter_child_nodes(node):
            yield from executed(child)


def test_no_modules_import_each_other_in_a_circle():
    graph = TopologicalSorter()
    for path, dotted in imports(executed):
        if dotted[0] == "subgrad":
            graph.add(path, module_of(dotted))
    graph.prepare()  # raises CycleError, which lists the circle


def test_nothing_inside_imports_the_top_package():
    top = Path("__init__.py")
    inside = (each for each in imports() if each[0] != top and each[1][0] == "subgrad")
    assert [str(path) for path, dotted in inside if module_of(dotted) == top] == []


def test_no_two_classes_of_the_methods_share_a_name():
    trees = (ast.parse(path.read_bytes()) for path in (PACKAGE / "methods").rglob("*.py"))
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_every_package_has_its_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(DEPTH)


def test_a_package_imports_only_earlier_layers():
    backward = []
    for path, (root, *names) in imports():
        importer, imported = path.parts[0], names[0] if names else None
        if root != "subgrad" or importer in ("__init__.py", "__main__.py", imported):
            continue
        if imported in DEPTH and DEPTH[imported] >= DEPTH.get(importer, -1):
            backward.append(f"{path} imports {imported}")
    assert backward == []


def test_no_engine_calls_another_solver():
    borrowed = [
        f"{path} imports {'.'.join(names)}"
        for path, names in imports()
        if names[0] in PEERS or (path.parts[0] == "methods" and names[:2] == ["scipy", "optimize"])
    ]
    wrappers = ("methods/clarabel/", "methods/highs/library.py", "methods/linear_program.py")
    assert [line for line in borrowed if not line.startswith(wrappers)] == []

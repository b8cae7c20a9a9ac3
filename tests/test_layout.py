"""The direction of imports, and the place of each test. An import inside a function counts like any other."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
ORDER = [
    "cli",
    "imaging",
    "files",
    "solver",
    "backends",
    "method",
    "problem",
    "prox",
    "operators",
    "_internal",
]
# `K @ L`, `h + g` and `a * h` are methods of the base class, and make instances of its subclasses.
OVERLOADING = {
    ("operators.base", "operators.algebra"),
    ("prox.base", "prox.rules"),
    ("prox.base", "prox.transforms"),
}


def name_of(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(part for part in parts if part not in ("alia_torch", "__init__"))


FILES = {
    name_of(path): path
    for folder in ("alia_torch", "operators", "prox")
    for path in (ROOT / folder).rglob("*.py")
    if path.resolve() == path
}


def imports(module):
    """(source, name) for each import from the package. The name is empty where a whole module is taken."""
    path = FILES[module]
    package = f"alia_torch.{module}".strip(".").split(".")[: None if path.stem == "__init__" else -1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = package[: len(package) - node.level + 1] if getattr(node, "level", 0) else []
            for alias in node.names:
                top, *parts = ".".join(filter(None, [*start, getattr(node, "module", ""), alias.name])).split(
                    "."
                )
                if top == "alia_torch":
                    yield resolve(".".join(parts))


def resolve(dotted):
    if dotted in FILES:
        return dotted, ""
    source, _, name = dotted.rpartition(".")
    # The top of the package only passes names on, each when it is first used.
    return (source, name) if source else next((pair for pair in imports("") if pair[1] == name), ("", name))


IMPORTS = [(module, *pair) for module in FILES if module not in ("", "__main__") for pair in imports(module)]


def test_imports_run_down_the_list():
    def rank(module):
        return ORDER.index(module.split(".")[0])

    assert ("prox.base", "operators", "LinearOperator") in IMPORTS
    assert [(module, source) for module, source, _ in IMPORTS if source and rank(source) < rank(module)] == []


def test_no_module_imports_a_private_name():
    assert [row for row in IMPORTS if row[2].startswith("_") and not row[2].endswith("__")] == []


def test_the_only_cycles_are_those_of_overloading():
    graph = graphlib.TopologicalSorter()
    for module, source, _ in IMPORTS:
        if (module, source) not in OVERLOADING:
            graph.add(module, source)
    try:
        graph.prepare()
    except graphlib.CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))


def test_the_folders_of_the_tests_mirror_the_source():
    folders = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").rglob("test_*.py")}
    # These two run the whole product: as it was first released, and on several processes.
    assert {folder for folder in folders if not (ROOT / folder).is_dir()} == {
        Path("released"),
        Path("alia_torch/sharded"),
    }

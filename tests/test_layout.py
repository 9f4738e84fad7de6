"""Imports point only up the layers, with no circle, and take only what a package exports."""

import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parent.parent
# A name may import from its own row and those above. "" is smodjax/__init__.py.
LAYERS = [
    ["_support"],
    ["_compile"],
    ["losses", "regularizers", "sparse", "inners", "objective", "parameters"],
    ["jacobians"],
    ["subproblem"],
    ["solvers", "steps"],
    ["methods", "schedules"],
    ["solve", "solution", "uncertainty"],
    ["files", "problems"],
    ["sweeps"],
    [""],
    ["cli", "__main__"],
]
ROW = {name: row for row, names in enumerate(LAYERS) for name in names}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "smodjax").rglob("*.py")
}
TREES = {module: ast.parse(path.read_text()) for module, path in FILES.items()}


def top(module):
    return [*module.split("."), ""][1]


def taken(module):
    """Each (source module, name) that `module` imports or reads off an imported module."""
    nodes, aliases = list(ast.walk(TREES[module])), {}
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names if node.module in FILES else ():
                if (inner := f"{node.module}.{alias.name}") in FILES:
                    aliases[alias.asname or alias.name] = inner
                    yield inner, None
                else:
                    yield node.module, alias.name
        elif isinstance(node, ast.Import):
            for alias in (alias for alias in node.names if alias.name in FILES):
                aliases[alias.asname or alias.name] = alias.name
                yield alias.name, None
    for node in nodes:
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in aliases:
            yield aliases[node.value.id], node.attr


def exports(package):
    """The names in a package's __all__, and those that it imports as themselves."""
    names = {"__all__"}
    for node in TREES[package].body:
        if isinstance(node, ast.Assign) and node.targets[0].id == "__all__":
            names |= set(ast.literal_eval(node.value))
        elif isinstance(node, ast.ImportFrom):
            names |= {alias.name for alias in node.names if alias.asname == alias.name}
        elif isinstance(node, ast.FunctionDef):
            names.add(node.name)
    return names


TAKEN = [(module, *item) for module in FILES for item in taken(module)]


def test_every_module_has_its_layer():
    assert set(map(top, FILES)) <= set(ROW)


def test_imports_point_up():
    assert len(TAKEN) > len(FILES)
    assert {(a, b) for a, b, _ in TAKEN if ROW[top(b)] > ROW[top(a)]} == set()


def test_there_is_no_circle_of_modules_or_of_packages():
    for unit in (str, top):
        graph = graphlib.TopologicalSorter()
        for module, source, _ in TAKEN:
            if unit(module) != unit(source):
                graph.add(unit(module), unit(source))
        graph.prepare()  # raises CycleError, with the circle


def test_a_package_takes_only_what_another_exports():
    def is_exported(source, name):
        package, (*_, last) = f"smodjax.{top(source)}".rstrip("."), source.split(".")
        if name and name.startswith("_") and not name.endswith("__"):
            return False
        if top(source) in ("_support", "_compile") or FILES[package].name != "__init__.py":
            return True
        return (
            (name is None or name in exports(package))
            if source == package
            else last in exports(package)
        )

    foreign = {item for item in TAKEN if top(item[0]) != top(item[1])}
    assert {item for item in foreign if not is_exported(*item[1:])} == set()


def test_the_tests_mirror_the_package():
    packages = {top(module) for module, path in FILES.items() if path.name == "__init__.py"}
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders == packages - {""} | {"experiments"}

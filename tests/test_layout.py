"""The rules of the layout that import-linter cannot state."""

import ast
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "skde"


def nodes(folder, kind):
    for file in sorted((PACKAGE / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, kind):
                yield file.relative_to(PACKAGE), node


def check_for_circles(sources):
    """`sources` maps paths to code. Imports in functions and under TYPE_CHECKING count."""
    names = {
        file: ".".join(file.with_suffix("").parts).removesuffix(".__init__") for file in sources
    }
    graph = {name: set() for name in names.values()}
    for file, code in sources.items():
        for node in ast.walk(ast.parse(code)):
            if isinstance(node, ast.Import):
                graph[names[file]].update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                relative = "." * node.level + (node.module or "")
                module = resolve_name(relative, ".".join(file.parent.parts))
                paths = (f"{module}.{alias.name}" for alias in node.names)
                graph[names[file]].update(path if path in graph else module for path in paths)
    TopologicalSorter(graph).prepare()


def test_no_imports_form_a_circle():
    files = PACKAGE.rglob("*.py")
    check_for_circles({file.relative_to(PACKAGE.parent): file.read_text("utf-8") for file in files})


@pytest.mark.parametrize("line", ["import p.a", "from p import A", "def f():\n from . import a"])
def test_a_circle_is_recognized(line):
    sources = {"p/__init__.py": "from .a import A", "p/a.py": "from .b import B", "p/b.py": line}
    with pytest.raises(CycleError):
        check_for_circles({Path(file): code for file, code in sources.items()})


def is_private_to_others(node):
    paths = [".".join(filter(None, [getattr(node, "module", ""), n.name])) for n in node.names]
    ours = [path for path in paths if path.startswith("skde.") and not getattr(node, "level", 0)]
    return any("._" in path and not path.startswith("skde.strategies.") for path in ours)


@pytest.mark.parametrize(
    ("line", "private"),
    [
        ("from skde.engine._run import Terms", True),
        ("from skde.engine import _checks", True),
        ("import skde.engine._search", True),
        ("from skde.engine.operators import midpoint", False),
        ("from ._plan import Plan", False),
    ],
)
def test_a_private_import_is_recognized(line, private):
    assert is_private_to_others(ast.parse(line).body[0]) == private


@pytest.mark.parametrize("folder", ["papers", "baselines"])
def test_published_strategies_import_only_what_a_users_strategy_may(folder):
    imports = nodes(f"strategies/{folder}", (ast.Import, ast.ImportFrom))
    assert [(file, node.lineno) for file, node in imports if is_private_to_others(node)] == []


@pytest.mark.parametrize("face", ["solver", "tuning", "asktell"])
def test_a_face_writes_no_field_of_the_engine(face):
    engine = ("run", "_run", "search", "_search", "schedule", "tickets", "selection", "position")
    written = [
        (file, ast.unparse(node))
        for file, node in nodes(face, ast.Attribute)
        if isinstance(node.ctx, ast.Store) and ast.unparse(node.value).split(".")[-1] in engine
    ]
    # In that folder a `search` is scikit-learn's estimator.
    assert [(file, name) for file, name in written if "sklearn" not in file.parts] == []


def test_only_the_search_makes_a_run_or_tickets():
    calls = [(f, ast.unparse(node.func).split(".")[-1]) for f, node in nodes("", ast.Call)]
    makers = {file.parts[0] for file, name in calls if name in ("Run", "Tickets", "Schedule")}
    assert makers - {"persistence"} == {"engine"}  # which restores them from a file


def test_no_class_name_stands_for_two_things():
    names = Counter(node.name for _, node in nodes("", ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_folder_is_a_heap():
    assert max(Counter(file.parent for file in PACKAGE.rglob("*.py")).values()) < 20

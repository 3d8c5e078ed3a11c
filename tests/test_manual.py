"""The code in the manual and the docstrings runs, and the links lead somewhere.

The examples run when the site is built.
"""

import ast
import dataclasses
import doctest
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import skde

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCED = re.compile(r"^```([^\n]*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def public_modules():
    """Yield every module that has no underscore in its path and exports names."""
    for file in sorted(ROOT.glob("skde/**/*.py")):
        parts = file.relative_to(ROOT).with_suffix("").parts
        path = ".".join(parts).removesuffix(".__init__")
        if "._" not in path and "__all__" in file.read_text("utf-8"):
            yield importlib.import_module(path)


# Elsewhere, such as in skde.solver, __all__ only serves the package itself.
PUBLIC_PACKAGES = ("skde.benchmark", "skde.engine")
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in public_modules()
    if module.__name__ in ("skde", "skde.strategies") or module.__name__.startswith(PUBLIC_PACKAGES)
    for name in module.__all__
}
OURS = {
    name: thing
    for name, thing in PUBLIC.items()
    if (inspect.isclass(thing) or inspect.isfunction(inspect.unwrap(thing)))
    and thing.__module__.startswith("skde")
    and name.endswith(f".{thing.__name__}")  # not a constant
}


def written_docstring(thing):
    """Return the docstring in the source: a dataclass or a named tuple makes one up."""
    if inspect.isclass(thing):
        return ast.get_docstring(ast.parse(inspect.getsource(thing)).body[0])
    return thing.__doc__


def code_of(page):
    blocks = FENCED.findall(page.read_text("utf-8"))
    return "\n".join(code for language, code in blocks if language == "python")


def prose_of(page):
    return FENCED.sub("", page.read_text("utf-8"))


def run_python(arguments, folder):
    command = [sys.executable, "-W", "error::UserWarning", *arguments]
    finished = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert finished.returncode == 0, finished.stderr


def by_name(path):
    return path.name


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=by_name)
def test_the_code_on_a_page_runs(page, tmp_path):
    run_python(["-c", code_of(page)], tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=by_name)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_public_function_and_class_has_a_docstring():
    assert [name for name, thing in OURS.items() if not written_docstring(thing)] == []


@dataclasses.dataclass
class Undocumented:
    size: int


def test_a_made_up_docstring_does_not_count():
    assert Undocumented.__doc__ and not written_docstring(Undocumented)


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r"^   (\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    code = re.findall(r"`([^`]+)`", prose_of(ROOT / "docs/toolkit.md"))
    words = {"strategies", *listed, *re.findall(r"\w+", " ".join(code))}
    assert [name for name in PUBLIC if name.rpartition(".")[2] not in words] == []


@pytest.mark.parametrize("name", [name for name in OURS if ">>>" in (OURS[name].__doc__ or "")])
def test_the_example_in_a_docstring_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thing = PUBLIC[name]
    names = {"skde": skde} | {key.rpartition(".")[2]: value for key, value in PUBLIC.items()}
    example = doctest.DocTestParser().get_doctest(thing.__doc__, names, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0

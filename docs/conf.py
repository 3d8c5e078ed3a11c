"""Builds the manual as a site: ``sphinx-build -W docs build/site``."""

import ast
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import skde

DOCS = Path(__file__).parent

project, release = "skde", skde.__version__
copyright = "The skde developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
default_role = "code"
myst_heading_anchors = 3
templates_path = ["_templates"]
autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = "skde"
html_static_path, html_css_files = ["_static"], ["site.css"]
html_show_sourcelink = False
html_sidebars = {"index": [], "lesson": []}
html_theme_options = {"header_links_before_dropdown": 6}


def write_gallery_page(example):
    """Run an example, and make a page of its docstring, output, pictures and code."""
    folder = DOCS / "generated" / "gallery" / example.stem
    page = folder / "index.md"
    if page.exists() and page.stat().st_mtime > example.stat().st_mtime:
        return
    folder.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-W", "error::UserWarning", example]
    output = subprocess.check_output(command, cwd=folder, text=True)
    source = example.read_text("utf-8")
    tree = ast.parse(source)
    title, _, story = ast.get_docstring(tree).partition("\n")
    code = "\n".join(source.splitlines()[tree.body[0].end_lineno :]).strip()
    parts = [
        f"# {title.rstrip('.')}",
        story,
        *(f"![{title}]({picture.name})" for picture in folder.glob("*.png")),
        f"```text\n{output}```",
        f"```python\n{code}\n```",
        f"This is `examples/{example.name}`.",
    ]
    page.write_text("\n\n".join(parts), "utf-8")


def write_gallery(app):
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write_gallery_page, DOCS.parent.glob("examples/*.py")))


def setup(app):
    app.connect("builder-inited", write_gallery)

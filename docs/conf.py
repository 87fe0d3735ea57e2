"""Sphinx settings. Building the manual runs every example, for the gallery."""

import ast
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import skcr

project, release = "skcr", skcr.__version__
copyright = "the skcr developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
default_role = "literal"
autodoc_typehints = "none"
add_module_names = False
napoleon_custom_sections = [("Attributes", "params_style")]
strip_signature_backslash = True
myst_heading_anchors = 3

GALLERY = Path(__file__).parent / "gallery"
EXAMPLES = sorted(
    set(Path(__file__).parents[1].glob("examples/*.py"))
    - set(Path(__file__).parents[1].glob("examples/output.py"))
)


def write_page(example):
    page = GALLERY / f"{example.stem}.md"
    if page.exists() and page.stat().st_mtime > example.stat().st_mtime:
        return
    environment = os.environ | {"MPLBACKEND": "Agg", "OMP_NUM_THREADS": "1", "PYTHONUTF8": "1"}
    printed = subprocess.check_output(
        [sys.executable, example], cwd=GALLERY, env=environment
    ).decode()
    source, figure = example.read_text(encoding="utf-8"), f"skcr-output/{example.stem}.png"
    title = example.stem.replace("_", " ").capitalize()
    parts = [f"# {title}", ast.get_docstring(ast.parse(source))]
    parts += [f"![{title}]({figure})"] * (GALLERY / figure).exists()
    parts += [f"```text\n{printed}```", f"```python\n{source}```"]
    page.write_text("\n\n".join(parts), encoding="utf-8")


def write_gallery(app):
    GALLERY.mkdir(exist_ok=True)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write_page, EXAMPLES))


def skip_routing(app, what, name, member, skip, options):
    """scikit-learn's own methods are documented there."""
    inherited = getattr(member, "__module__", None) or ""
    return (
        True
        if name.endswith("_request") or inherited.startswith(("sklearn", "lifelines"))
        else None
    )


def setup(app):
    app.connect("builder-inited", write_gallery)
    app.connect("autodoc-skip-member", skip_routing)

"""Run the tutorials and the examples, and make a page of each with its output and its figures.

A script's docstring opens its page. After that, `# %%` starts a cell of code, and
`# %% [markdown]` a cell of text, as in the notebooks of Jupytext and VS Code.
"""

import ast
import contextlib
import hashlib
import io
import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from sphinx.util import logging

import skcr

DOCS = Path(__file__).resolve().parents[1]
EXAMPLES = DOCS.parent / "examples"
# This one is shown and not run, so that the manual builds without Dask.
NOT_RUN = "dask_cluster"
# From each script to its page.
PAGES = {path: f"tutorials/{path.stem}" for path in sorted(EXAMPLES.glob("tutorials/*.py"))}
PAGES |= {path: f"gallery/{path.stem}" for path in sorted(EXAMPLES.glob("*.py"))}
logger = logging.getLogger(__name__)


def cells(script):
    """The cells of a script in order, each as (is it code, its content)."""
    source = script.read_text(encoding="utf-8")
    tree = ast.parse(source)
    rest = "\n".join(source.splitlines()[tree.body[0].end_lineno :])
    pieces = re.split(r"^# %%(.*)$", "# %%\n" + rest, flags=re.MULTILINE)[1:]
    found = [(False, "# " + ast.get_docstring(tree))]
    for mark, body in zip(pieces[::2], pieces[1::2], strict=True):
        if "[markdown]" in mark:
            found.append((False, re.sub(r"^# ?", "", body.strip(), flags=re.MULTILINE)))
        elif body.strip():
            found.append((True, body.strip()))
    return found


def run_cells(script):
    """What each cell of code prints, and its new figures, which are saved in the current folder."""
    import matplotlib.pyplot as plt

    names, results, saved = {"__name__": "__main__"}, [], set()
    plt.show = lambda: None
    for code in [content for is_code, content in cells(script) if is_code]:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, script, "exec"), names)
        figures = {number: f"{script.stem}_{number}.png" for number in plt.get_fignums()}
        figures = {number: name for number, name in figures.items() if number not in saved}
        for number, name in figures.items():
            plt.figure(number).savefig(name, dpi=100)
        saved.update(figures)
        results.append((printed.getvalue().rstrip(), list(figures.values())))
    return results


def results_of(script, package):
    """`run_cells` in a process of its own, unless neither its code nor skcr's has changed."""
    code = [content for is_code, content in cells(script) if is_code]
    if script.stem == NOT_RUN:
        return [("", [])] * len(code)
    key = hashlib.sha256(repr([package, code]).encode()).hexdigest()
    cache = DOCS / f"{PAGES[script]}.json"
    if not cache.exists() or json.loads(cache.read_bytes())["key"] != key:
        environment = os.environ | {"MPLBACKEND": "Agg", "OMP_NUM_THREADS": "1"}
        # The text does not explain any warning, so one stops the build.
        command = [sys.executable, "-W", "error::UserWarning", "-W", "error::RuntimeWarning"]
        output = subprocess.check_output(
            [*command, __file__, script], cwd=cache.parent, env=environment
        )
        cache.write_text(json.dumps({"key": key, "results": json.loads(output)}))
    return json.loads(cache.read_bytes())["results"]


def unsupported_numbers(text, output):
    """The decimals and percentages in `text` that are not the rounding of a number in `output`."""
    numbers = {float(each) for each in re.findall(r"\d+\.?\d*(?:e-?\d+)?", output)}
    text = re.sub(r"`[^`]*`|\$[^$]*\$|95%", "", text)
    missing = []
    for number, decimals, percent in re.findall(r"(\d+(?:\.(\d+))?)(%?)", text):
        scales = (1, 100) if percent else (1,)
        distance = min(abs(float(number) - scale * each) for each in numbers for scale in scales)
        if (decimals or percent) and distance > 0.501 * 10 ** -len(decimals):
            missing.append(number + percent)
    return missing


def write_page(script, package):
    results, parts, text, shown = iter(results_of(script, package)), [], "", "0"
    for is_code, content in cells(script):
        if not is_code:
            parts.append(content.replace("](../../docs/", "](../"))
            text += f"\n{content}"
            continue
        printed, figures = next(results)
        parts.append(f"```python\n{content}\n```")
        if printed:
            parts.append(f"```{{code-block}} text\n:class: output\n\n{printed}\n```")
        parts += [f"![The figure that the code above draws]({name})" for name in figures]
        shown += f"\n{content}\n{printed}"
    for number in unsupported_numbers(text, shown):
        logger.warning(f"{script.name} says {number}, which is not in its code or its output")
    relative = script.relative_to(DOCS.parent).as_posix()
    parts.append(f"This page is the script {{download}}`{relative} <../../{relative}>`.")
    page, content = DOCS / f"{PAGES[script]}.md", "\n\n".join(parts) + "\n"
    if not page.exists() or page.read_text(encoding="utf-8") != content:
        page.write_text(content, encoding="utf-8")


def write_pages(app):
    sources = sorted(Path(skcr.__file__).parent.rglob("*.py"))
    package = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    for folder in ("tutorials", "gallery"):
        (DOCS / folder).mkdir(exist_ok=True)
        for page in (DOCS / folder).glob("*.md"):
            if f"{folder}/{page.stem}" not in PAGES.values():
                page.unlink()
    with ThreadPoolExecutor(min(2, os.cpu_count() or 1)) as pool:
        list(pool.map(lambda script: write_page(script, package), PAGES))


def link_to_pages(app, name, source):
    """A link to a script, which works in a checkout, goes to the script's page in the manual."""
    for script, page in PAGES.items():
        target = rf"\]\((?:[./]*examples/)?(?:tutorials/)?{script.name}"
        source[0] = re.sub(target, f"](/{page}.md", source[0])


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("source-read", link_to_pages)
    return {"parallel_read_safe": True}


if __name__ == "__main__":
    print(json.dumps(run_cells(Path(sys.argv[1]))))

"""The package as a whole: its layers, its imports, its examples, and how it is extended."""

import ast
import doctest
import importlib
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import skcr
from skcr.distributions._baselines import BASELINES, Baseline
from skcr.distributions._jet import exp, log, unary
from skcr.distributions._parameters import Shape, Term
from tests.helpers import PARAMETRIC, each, make, needs, problem

ROOT = Path(__file__).parent.parent
# Each may import only from those before it, and from those beside it.
LAYERS = [
    "_common", "_public", "_arrays", "_parallel", "exceptions", "diagnostics", "targets data",
    "distributions", "solver", "nonparametric", "likelihoods", "results", "metrics", "estimators",
    "datasets", "inference", "tables", "plotting", "model_selection", "lifelines",
]  # fmt: skip
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()}
PUBLIC = ["skcr", *(f"skcr.{name}" for name in ("metrics", *LAYERS[-6:]))]


def test_imports_go_one_way_between_folders():
    package, backward = Path(skcr.__file__).parent, []
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = RANK[path.relative_to(package).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            for module in (
                [getattr(node, "module", None) or ""]
                if isinstance(node, ast.ImportFrom)
                else [a.name for a in node.names]
                if isinstance(node, ast.Import)
                else []
            ):
                if module.startswith("skcr") and RANK[module.split(".")[1]] > own:
                    backward.append((path.name, module))
    assert backward == []


def run(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)


def test_importing_skcr_imports_no_extra():
    extras = "{'lifelines', 'sksurv', 'matplotlib', 'dask', 'formulaic', 'autograd', 'lightgbm'}"
    found = run(f"import sys, skcr, skcr.model_selection; print({extras} & set(sys.modules))")
    assert found.stdout == "set()\n"


@pytest.mark.parametrize(
    ("module", "code", "extra"),
    [
        ("lifelines", "import skcr.lifelines", "lifelines"),
        (
            "matplotlib",
            "skcr.plotting.IncidenceDisplay.from_target(skcr.datasets.load_mgus2().target)",
            "plot",
        ),
    ],
)
def test_a_missing_extra_is_named(module, code, extra):
    found = run(f"import sys; sys.modules[{module!r}] = None; import skcr; {code}")
    assert f'pip install ".[{extra}]"' in found.stderr


def run_examples(text, name, names):
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    result = runner.run(doctest.DocTestParser().get_doctest(text, names, name, None, 0))
    importlib.import_module("matplotlib.pyplot").close("all")
    assert not result.failed
    return result.attempted


@needs("lifelines")
@pytest.mark.parametrize("name", [*PUBLIC, "skcr.exceptions"])
def test_every_name_has_an_example_that_runs_as_it_is_pasted(name):
    module = importlib.import_module(name)
    for public in module.__all__:
        assert run_examples(getattr(module, public).__doc__, public, {}), public


PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("docs/models/*.md")),
]
SCRIPTS = [*sorted(ROOT.glob("examples/*.py")), *sorted(ROOT.glob("examples/tutorials/*.py"))]


@needs("lifelines")
@pytest.mark.parametrize(
    "path",
    [page for page in PAGES if ">>>" in page.read_text(encoding="utf-8")],
    ids=lambda path: path.name,
)
def test_the_examples_in_the_manual_run(path):
    assert run_examples(re.sub("```.*", "", path.read_text(encoding="utf-8")), path.name, {})


@needs("lifelines")
def test_the_api_lists_exactly_the_public_names():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    listed = {
        (module, name)
        for module, block in re.findall(r"currentmodule:: (\S+)(.*?)```", text, re.DOTALL)
        for name in re.findall(r"^   (\w+)$", block, re.MULTILINE)
    }
    public = {
        (module, name) for module in PUBLIC for name in importlib.import_module(module).__all__
    }
    assert listed == public | {("skcr.exceptions", name) for name in ("DataWarning", "FitWarning")}


def test_links_in_the_manual_work_in_a_checkout():
    broken = [
        (path.name, target)
        for path in [*PAGES, *SCRIPTS]
        for target in re.findall(
            r"\]\(([\w./-]+\.(?:md|py|png))[#)]", path.read_text(encoding="utf-8")
        )
        if not (path.parent / target).exists()
    ]
    assert broken == []


def test_no_example_imports_a_file_beside_it():
    neighbours = "|".join(path.stem for path in ROOT.glob("examples/**/*.py"))
    local = re.compile(rf"^(from|import) (\.|(tests|examples|{neighbours})\b)", re.MULTILINE)
    assert [path.name for path in SCRIPTS if local.search(path.read_text(encoding="utf-8"))] == []


@needs("matplotlib")
def test_the_main_example_runs_as_one_copied_file(tmp_path):
    script = shutil.copy(ROOT / "examples/compare_models.py", tmp_path)
    package = str(Path(skcr.__file__).parents[1])
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONUTF8": "1", "PYTHONPATH": package}
    printed = subprocess.check_output([sys.executable, script], cwd=tmp_path, env=environment)
    # R's survfit gives these two risks, and the README and the front page quote them.
    assert "Progression in 25 years: 11%. 1 − Kaplan–Meier says 26%." in printed.decode()
    assert (tmp_path / "skcr-output/compare_models.png").exists()


@needs("sphinx")
def test_the_build_finds_a_number_that_a_tutorial_does_not_print():
    unsupported = runpy.run_path(str(ROOT / "docs/_extensions/scripts.py"))["unsupported_numbers"]
    text = "The ratio is 2.44, not 2.45, and the 95% interval starts at 11% and not 12%."
    assert unsupported(text, "ratio 2.437, lower 0.111") == ["2.45", "12%"]


def _slopes_of_log_tail(z, value):
    hazard = np.exp(stats.norm.logpdf(z) - value)
    return -hazard, hazard * (z - hazard)


log_tail = unary(lambda z: special.log_ndtr(-z), _slopes_of_log_tail)


class LogNormal(Baseline):
    """H(t) = −κ log(1 − Φ(log(t) / σ)), with t in units of the median event time."""

    shapes: ClassVar = (Shape("sigma", 1.0, 0.05, 20.0, limits=(0.05, 20.0)),)
    regular_at_zero = False

    def logs(self, log_t, sigma):
        z = log_t / sigma
        log_density = -0.5 * z * z - log_t - log(sigma * np.sqrt(2 * np.pi))
        yield log(1e-300 - log_tail(z))
        yield log_density - log_tail(z)

    def report(self, log_factor, unit, sigma):
        return {Term("(kappa)"): exp(log_factor), Term("(sigma)", scale="log"): sigma}


@each(PARAMETRIC)
def test_a_new_family_is_one_class_and_works_in_every_parametric_model(cls, monkeypatch):
    monkeypatch.setitem(BASELINES, "lognormal", LogNormal())
    X, y = problem(cls)
    model = make(cls, baseline="lognormal").fit(X, y)
    assert model.converged_
    assert_allclose(model.predict(X), make(cls).fit(X, y).predict(X), atol=0.15)
    if cls is skcr.GompertzCIF:
        terms, median = model.params_[1], np.median(y["time"][y["event"] == 1])
        expected = 1 - stats.lognorm.sf(0.5, terms["(sigma)"], scale=median) ** terms["(kappa)"]
        assert model.predict_cumulative_incidence(X[:1] * 0, 0.5)[0, 1, 0] == pytest.approx(
            expected
        )

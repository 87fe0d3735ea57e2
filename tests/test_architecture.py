"""The structure that keeps fits right: one way through, declarations, records and diagnostics."""

import ast
import dataclasses
import inspect
import pickle
import re
import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline

import skcr
from skcr._public import RECORDS
from skcr.data._supports import FEATURES
from skcr.diagnostics._codes import CODES
from skcr.estimators._base import read_data, supports_of
from skcr.exceptions import DataWarning, FitWarning
from tests.helpers import ESTIMATORS, REGRESSIONS, TIMES, each, first_events, make, problem, target
from tests.test_package import ROOT, run

PACKAGE = Path(skcr.__file__).parent


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


@each(ESTIMATORS)
def test_an_estimator_has_a_short_line_of_ancestors_and_its_source_and_references(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("skcr")]
    assert len(ours) <= 3
    assert all(len(base.__bases__) == 1 for base in ours[:-1])
    private = {name for name in vars(cls) if re.match("_[a-z]", name)} - {"_abc_impl"}
    assert private <= {"_supports", "_estimate", "_problem"}
    assert f"class {cls.__name__}(" in inspect.getsource(cls)
    assert "References" in cls.__doc__


@each(ESTIMATORS)
def test_estimating_sets_nothing_and_a_fit_keeps_one_frozen_result(cls):
    (X, y), model = problem(cls, 80), make(cls)
    before = dict(vars(model))
    with np.errstate(all="ignore"):
        model._estimate(read_data(model, X, y, None, None))
    assert vars(model) == before
    assert set(vars(model.fit(X, y))) - set(before) == {"_fit"}
    with pytest.raises(dataclasses.FrozenInstanceError):
        model._fit.labels = None


@pytest.mark.parametrize("protocol", range(2, 6))
def test_every_protocol_stores_public_names_and_no_sentence(protocol):
    X, y = problem(skcr.FineGray, 80)
    model = skcr.FineGray(alpha=0.1).fit(X, y)
    stored = pickle.dumps([model, skcr.FineGray, skcr.metrics.make_scorer("auc")], protocol)
    assert not re.search(rb"skcr\.\w+\._", stored)
    assert b"shrinkage" not in stored
    copy, cls, _ = pickle.loads(stored)
    assert cls is skcr.FineGray
    assert "shrinkage" in copy.summary()["note"].iloc[0]


def test_the_solver_imports_nothing_of_survival_analysis():
    imported = {
        name
        for path in PACKAGE.glob("solver/*.py")
        for name in re.findall(r"from skcr\.(\w+)", path.read_text(encoding="utf-8"))
    }
    assert imported == {"_arrays", "_common", "solver"}


@pytest.mark.parametrize("folder", ["inference", "plotting", "model_selection", "metrics"])
def test_what_uses_a_model_reads_no_private_attribute_of_it(folder):
    found = {
        (path.name, ast.unparse(node))
        for path in PACKAGE.glob(f"{folder}/*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)
        if ast.unparse(node.value) not in ("self", "cls", "display")
    }
    assert found == set()


def test_importing_allocates_nothing_large():
    found = run(
        "import tracemalloc, narwhals.stable.v2, pandas, scipy.integrate, sklearn.base;"
        "tracemalloc.start(); import skcr; print(tracemalloc.get_traced_memory()[1])"
    )
    assert int(found.stdout) < 16_000_000


def use(model, feature):
    """Fit `model` with one of the features."""
    cls, (X, time, event) = type(model), first_events(80)
    more = {
        "entry": {"entry": np.where(time > 0.3, 0.1, 0)},
        "censor_time": {"censor_time": time + (event > 0)},
    }
    if feature in ("subjects", "changes"):
        rows, second = np.tile(np.arange(80), 2), np.arange(160) >= 80
        X = X.iloc[rows] + 0.1 * second[:, None] * (feature == "changes")
        cut = np.minimum(time / 2, 0.1)
        more[feature] = {"entry": np.r_[0 * cut, cut], "subject": rows}
        time, event = np.r_[cut, time], np.r_[0 * event, event]
    keywords = {"weights": {"sample_weight": 1 + (time > 0.5)}, "clusters": {"cluster": range(80)}}
    model.fit(X, target(cls, time, event, **more.get(feature, {})), **keywords.get(feature, {}))
    return model.predict_interval(X[:2], TIMES) if feature == "intervals" else model.predict(X)


@each(ESTIMATORS)
@pytest.mark.parametrize("feature", FEATURES)
def test_what_is_declared_works_and_the_rest_is_refused_by_name(cls, feature):
    supports, model = supports_of(cls), make(cls)
    if cls is skcr.CauseSpecificLearner:
        model = cls(pytest.importorskip("lifelines").WeibullAFTFitter())
    # Only a target of first events has these fields.
    absent = supports.target != "first events" and feature in ("entry", "subjects", "changes")
    if absent:
        assert not getattr(supports, feature)
    elif getattr(supports, feature):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Covariates change")
            assert np.isfinite(use(model, feature)).all()
    else:
        with pytest.raises(ValueError, match=f"{cls.__name__} cannot take {FEATURES[feature][0]}"):
            use(model, feature)


@pytest.mark.parametrize(
    ("cls", "excluded"), [(cls, one) for cls in ESTIMATORS for one in supports_of(cls).exclusions]
)
def test_an_excluded_pair_is_refused_by_both_names(cls, excluded):
    setting, value, feature, _ = excluded
    with pytest.raises(ValueError, match=f"{setting}={value!r} cannot take {FEATURES[feature][0]}"):
        use(make(cls, **{setting: value}), feature)


def test_the_manual_has_the_declarations_every_code_and_every_stored_field():
    assert page("supports.md") == runpy.run_path(str(ROOT / "docs/supports.py"))["page"]()
    assert [code for code in CODES if f"`{code}`" not in page("diagnostics.md")] == []
    for tag, cls in RECORDS.items():
        (line,) = re.findall(rf"^\| [^|]*`{tag}`[^|]* \|.*", page("storage.md"), re.MULTILINE)
        assert [f.name for f in dataclasses.fields(cls) if f"`{f.name}`" not in line] == [], tag


@each(ESTIMATORS)
def test_a_clean_fit_has_no_diagnostics(cls):
    settings = {"association": 1} if cls is skcr.ClaytonJointCR else {}
    y = skcr.datasets.load_diabetic().target if cls is skcr.PlackettDale else problem(cls)[1]
    table = make(cls, **settings).fit(None, y).diagnostics_
    assert table.columns.tolist() == ["code", "part", "term", "message"]
    assert table.empty


@each(REGRESSIONS)
def test_notes_and_warnings_are_made_from_the_diagnostics_and_point_at_the_caller(cls):
    X, y = problem(cls)
    with pytest.warns(DataWarning, match="'same'") as caught:
        model = make_pipeline(make(cls)).fit(X.assign(same=1.0), y)[-1]
    assert caught[0].filename == __file__
    found = model.diagnostics_.query("code == 'collinear'")
    assert found["term"].tolist() == ["same"] * len(model.coef_)
    for _, part, term, message in found.to_numpy():
        assert message in model.summary().loc[(part, term), "note"]


def test_separation_names_the_cause_and_a_warning_that_is_an_error_leaves_no_fit():
    y = skcr.make_target(time=range(1, 13), event=[1, 1, 2, 1, 0, 1, 2, 0, 1, 2, 0, 0])
    X = np.array([[0, 1, 0, 1, 1, 0, 0, 1, 0, 0, 1, 0]]).T
    with pytest.warns(FitWarning, match="'x0' separates .* of 2"):
        model = skcr.CauseSpecificCox().fit(X, y)
    assert model.diagnostics_.iloc[:, :3].to_numpy().tolist() == [["separation", 2, "x0"]]
    assert model._fit.estimates.status.tolist() == ["estimated", "unknown"]
    model = skcr.CauseSpecificCox(max_iter=1)
    with warnings.catch_warnings(action="error"), pytest.raises(ConvergenceWarning):
        model.fit(X, y)
    assert not hasattr(model, "coef_")


def test_the_contributing_pages_estimator_works(monkeypatch):
    monkeypatch.setattr("skcr._public.RECORDS", {})
    names = {"__name__": __name__}
    exec(re.search("```python(.*?)```", page("contributing.md"), re.DOTALL)[1], names)
    model = names["ConstantHazards"]().fit(None, skcr.make_target(time=[1, 3], event=[1, 2]))
    assert model.predict(None) == pytest.approx(0.5 * (1 - np.exp(-1)))


def test_a_subclass_may_assign_to_fitted_attributes_and_a_new_fit_replaces_them():
    X, y = problem(skcr.FineGray, 80)
    model = skcr.FineGray().fit(X, y)
    exact = model.coef_
    model.coef_ = exact.round(1)
    assert np.array_equal(pickle.loads(pickle.dumps(model)).coef_, exact.round(1))
    assert np.array_equal(model.fit(X, y).coef_, exact)
    with pytest.raises(AttributeError, match="FineGray has no aic_"):
        _ = model.aic_

"""Two descriptions of the same data give the same answer, for every supported pair of options."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skcr
from skcr.estimators._base import supports_of
from skcr.inference import proportionality_test, wald_test
from tests.helpers import ESTIMATORS, TIMES, curves
from tests.invariance import Study, covering, options, pairs, refusal

SUBJECTS = pd.DataFrame({"b": [-0.5, 0.4], "a": [0.3, -0.8], "s": [0, 1]})
# Other warnings, such as one that rows look cut, are errors here as in all tests.
EXPECTED = "Covariates change|.*method=.weighted."


def name(value):
    if isinstance(value, type):
        return value.__name__
    return "+".join(key if own is True else f"{key}={own}" for key, own in value.items() if own)


def answers(study, scored=None):
    """All that a fit says, in the first description's units and order of causes."""
    supports, scored = supports_of(study.cls), scored or study
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", EXPECTED)
        model = study.fit()
    X, times = study.X(SUBJECTS), TIMES * study.unit
    swapped = study.labels[1] > study.labels[2] and supports.target == "first events"
    slices, parts = ([0, 2, 1], [1, 0]) if swapped else (slice(None), slice(None))
    found = {
        "curves": curves(model, X, times)[:, slices],
        "codes": sorted(model.diagnostics_["code"]),
    }
    if supports.target != "multivariate":
        found["after"] = model.predict_cumulative_incidence(X, times, times[0])[:, slices]
        found["score"] = model.score(scored.X(), scored.y(), scored.weight)
    if supports.intervals:
        found["limits"] = np.array(model.predict_interval(X, times))[:, :, slices]
    if supports.coefficients:
        unit = np.where([each[0] == "a" for each in model.coef_names_], study.scale, 1.0)
        found |= {"coef": model.coef_[parts] * unit, "se": model.coef_se_[parts] * unit}
        if not model.alpha:
            found["wald"] = wald_test(model, "a").statistic
        if not model.alpha and supports.risk_sets:
            tests = proportionality_test(model, study.X(), study.y())["statistic"]
            found["proportionality"] = np.sort(tests.to_numpy())
        if hasattr(model, "bic_") and not (study.case.get("robust") or study.case.get("clusters")):
            found["bic_less_aic"] = model.bic_ - model.aic_
    return found


def descriptions(study):
    """By name: two studies that have to agree, and the study whose rows the second is scored on."""
    supports, case = supports_of(study.cls), study.case
    survey = bool(case.get("robust") or case.get("clusters"))
    polars = pytest.importorskip("polars")
    shuffled = study.rows.sample(frac=1, random_state=0)
    other = replace(study, rows=shuffled, labels=("none", "z", "y"), container=polars.DataFrame)
    yield "order, labels and container", study, other, None
    # scikit-survival's Cox model takes its columns as they are, and has a small penalty.
    columns = {} if study.cls is skcr.CauseSpecificLearner else {"scale": 1e-4, "origin": 2.0}
    yield "units", study, replace(study, unit=365.25, **columns), None
    if supports.subjects:
        yield "spells", study, study.cut(0.37), None
    if study.cls is not skcr.CauseSpecificLearner:  # scikit-survival's Cox takes no weights.
        yield "a row in no risk set", study, study.with_idle_row(), study
    # Efron's correction counts rows.
    if study.weight is not None and case.get("ties") != "efron":
        if not survey:
            yield "copies", study, study.copies(clustered=False), None
        if supports.clusters:
            robust = study if survey else replace(study, case=case | {"robust": True})
            yield "copies within a cluster", robust, study.copies(clustered=True), None


@pytest.mark.parametrize(
    ("cls", "case"), [(cls, case) for cls in ESTIMATORS for case in covering(cls)], ids=name
)
def test_the_answer_does_not_depend_on_the_description(cls, case):
    study = Study.of(cls, case)
    expected = answers(study)
    assert "not_converged" not in expected["codes"]
    for change, first, second, scored in descriptions(study):
        before, after = expected if first is study else answers(first), answers(second, scored)
        assert before.keys() == after.keys(), change
        assert before["codes"] == after.pop("codes"), change
        for key, value in after.items():
            assert_allclose(value, before[key], 2e-5, 1e-6, err_msg=f"{key} changes with {change}")


@pytest.mark.parametrize(
    ("cls", "pair"),
    [(cls, pair) for cls in ESTIMATORS for pair in pairs(cls) if refusal(cls, pair)],
    ids=name,
)
def test_a_pair_that_is_not_supported_is_refused(cls, pair):
    with pytest.raises(ValueError, match=refusal(cls, pair)):
        Study.of(cls, pair).fit()


def test_the_matrix_has_every_pair_of_options():
    for cls in ESTIMATORS:
        cases = covering(cls)
        assert all(len(values) > 1 for values in options(cls).values())
        for pair in pairs(cls):
            tried = any(all(case[name] == pair[name] for name in pair) for case in cases)
            assert tried != bool(refusal(cls, pair)), (cls, pair)

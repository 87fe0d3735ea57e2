"""Memory, and the shortcuts that are taken only on many rows."""

import subprocess
import sys
import tracemalloc
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import skcr
from skcr._arrays import sort_order
from skcr.estimators import _weighted
from skcr.likelihoods import _assembly, _pairwise, _totals
from skcr.likelihoods._estimating_equations import GEE_LINKS, SquaredError
from skcr.targets._vectors import weighted_quantile
from tests.helpers import ESTIMATORS, PARAMETRIC, TIMES, WRAPPERS, each, make, problem


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.floats(allow_nan=False), max_size=30), st.integers(0, 40))
def test_the_sort_tells_apart_even_neighbouring_floats(values, n_neighbours):
    values = np.r_[values, 1.0 - np.arange(n_neighbours) * 2.0**-53]
    values = np.r_[values, -values[:3], values[-2:]]
    order, rises = sort_order(values)
    assert_array_equal(values[order], sorted(values))
    assert_array_equal(values[order][rises], np.unique(values))
    assert sorted(order) == list(range(len(values)))


@each([skcr.CauseSpecificCox, skcr.FineGray])
@pytest.mark.parametrize("heavy_tails", [False, True])
def test_the_approach_without_a_hessian_ends_where_newton_does(cls, heavy_tails, monkeypatch):
    X, y = skcr.datasets.make_competing_risks(6000, n_features=10, random_state=0, return_X_y=True)
    X = np.c_[np.exp(3 * X[:, :9]), X[:, 9] + 8 * y["time"] ** 0.1] if heavy_tails else X
    quick = cls().fit(X, y)
    monkeypatch.setattr("skcr.estimators._semiparametric._LARGE", np.inf)
    plain = cls().fit(X, y)
    assert quick.converged_
    assert_allclose((quick.coef_ - plain.coef_) / plain.coef_se_, 0, atol=1e-5)
    assert_allclose(quick.coef_se_, plain.coef_se_, rtol=1e-5)


def subjects(n_rows, frame):
    X = np.random.default_rng(0).normal(size=(n_rows, 10))
    if not frame:
        return X
    X = pd.DataFrame(X, columns=list("abcdefghij"))
    return X.assign(a=pd.Categorical(np.arange(n_rows) % 4), b=(X["b"] * 10).astype(int))


def bytes_per_subject(predict, frame):
    peaks = []
    for X in (subjects(n_rows, frame) for n_rows in (5000, 25_000)):
        tracemalloc.start()
        predict(X)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    return (peaks[1] - peaks[0]) / 20_000


@each([cls for cls in ESTIMATORS if cls not in WRAPPERS])
@pytest.mark.parametrize("frame", [False, True])
def test_a_prediction_does_not_copy_its_subjects(cls, frame, monkeypatch):
    monkeypatch.setattr("skcr._arrays.PREDICTION_BLOCK", 20_000)
    y = problem(cls)[1]
    model = make(cls).fit(subjects(len(y), frame), y)
    # A further subject costs 8 bytes in the result, and would cost 80 in a copy of X.
    assert bytes_per_subject(model.predict, frame) < 40


def test_nor_do_the_predictions_after_an_event(monkeypatch):
    monkeypatch.setattr("skcr._arrays.PREDICTION_BLOCK", 20_000)
    y = problem(skcr.ShenThallMultistate)[1]
    model = make(skcr.ShenThallMultistate).fit(subjects(len(y), False), y)
    for predict in (
        partial(model.predict_overall_survival, times=1),
        partial(model.predict_residual_survival, times=1, event=1, event_time=0.5),
        partial(model.predict_residual_life, event=1, event_time=0.5),
    ):
        assert bytes_per_subject(predict, False) < 20


def test_a_bad_row_is_counted_and_numbered_across_blocks(monkeypatch):
    monkeypatch.setattr("skcr._arrays.PREDICTION_BLOCK", 1600)
    X, y = subjects(240, True), problem(skcr.FineGray)[1]
    model = skcr.FineGray().fit(X, y)
    with pytest.raises(ValueError, match="in 2 rows; the first is row 130,"):
        model.predict(X.assign(c=X["c"].mask(X.index.isin([130, 230]))))


UNDER_A_CAP = """
import resource, numpy as np, pandas as pd, pytest, skcr
from tests.helpers import first_events
X, time, event = first_events()
y, n = skcr.make_target(time=time, event=event), 200_000
model, many = skcr.CauseSpecificCox().fit(X.to_numpy(), y), np.arange(1.0, n + 1)
long = skcr.make_target(time=many, event=many % 3)
with open("/proc/self/statm") as status:
    used = int(status.read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, used + 2**28))
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
for message, attempt in {
    "swapped": lambda: skcr.make_target(time=many % 3, event=many),
    "outcomes": lambda: skcr.make_multivariate_target(event=np.eye(31), time=np.ones((31, 31))),
    "levels": lambda: skcr.FineGray().fit(pd.DataFrame({"id": pd.Categorical(many)}), long),
    "groups": lambda: skcr.gray_test(long, many, cause=1),
    "coefficients": lambda: skcr.GompertzCIF().fit(
        pd.DataFrame({f"c{j}": pd.Categorical(many % 1000) for j in range(6)}), long
    ),
    "batches": lambda: model.predict_cumulative_incidence(np.zeros((n, 2)), many[:2000]),
    "fewer times": lambda: skcr.pseudo_observations(long, many[:2000]),
}.items():
    with pytest.raises(ValueError, match=message):
        attempt()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits on a process")
def test_each_limit_is_refused_before_it_takes_memory_or_time():
    root = Path(__file__).parent.parent
    run = subprocess.run([sys.executable, "-c", UNDER_A_CAP], capture_output=True, cwd=root)
    assert run.returncode == 0, run.stderr.decode()


def test_cox_in_time_order_answers_for_the_rows_as_they_were_given(monkeypatch):
    (X, y), random = problem(skcr.CauseSpecificCox), np.random.default_rng(0)
    X = np.column_stack([X, random.integers(3, size=len(y))])
    weight, cluster = random.integers(3, size=len(y)), random.integers(40, size=len(y))

    def answers():
        model = skcr.CauseSpecificCox(strata=-1).fit(X, y, weight, cluster)
        residuals = [model.residuals(X, y, kind) for kind in ("martingale", "schoenfeld", "dfbeta")]
        test = skcr.inference.proportionality_test(model, X, y).select_dtypes("number")
        return [model.coef_se_, *model.predict_interval(X[:5], TIMES), test, *residuals]

    expected, supports = answers(), skcr.CauseSpecificCox._supports
    monkeypatch.setattr(skcr.CauseSpecificCox, "_supports", replace(supports, in_time_order_from=0))
    for found, own in zip(answers(), expected, strict=True):
        assert_allclose(found, own, atol=1e-9)


@each(PARAMETRIC)
@pytest.mark.filterwarnings("ignore::skcr.exceptions.FitWarning")
def test_the_passes_for_long_and_wide_data_give_the_same_fit(cls, monkeypatch):
    (X, y), weight = problem(cls), np.random.default_rng(0).integers(1, 3, size=240)
    expected = make(cls).fit(X, y, weight)
    for module, name in ((_totals, "_WIDE"), (_pairwise, "_SORTED"), (_assembly, "_WORTH_SORTING")):
        monkeypatch.setattr(module, name, 0)
    found = make(cls).fit(X, y, weight)
    assert found.log_likelihood_ == pytest.approx(expected.log_likelihood_, abs=1e-7)
    assert_allclose(found.coef_, expected.coef_, atol=1e-6)
    assert_allclose(found.coef_se_, expected.coef_se_, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::skcr.exceptions.FitWarning")
def test_a_likelihood_is_as_bent_on_binned_times(monkeypatch):
    X, y = skcr.datasets.make_competing_risks(
        6000, n_features=2, censoring=0.05, random_state=0, return_X_y=True
    )
    sizes = []
    for many in (0, np.inf):
        monkeypatch.setattr(_weighted, "_MANY", many)
        found = skcr.GompertzCIF().fit(X, y)._fit.diagnostics
        sizes += [each.details["size"] for each in found if each.code == "bent_likelihood"]
    binned, exact = sizes
    assert binned != exact
    assert binned == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("link", GEE_LINKS)
def test_the_first_scoring_step_needs_no_pass_over_times_and_rows(link):
    random = np.random.default_rng(0)
    data = random.normal(1, size=(50, 2)), random.random((3, 50)), random.random(50)
    loss, x = SquaredError(link, *data, np.arange(1, 6)), np.array([9, -2, -1, -0.5, 0, 0])
    for found, expected in zip(loss.scoring(x)[1:], loss(x, True, expected=True)[1:], strict=True):
        assert_allclose(found, expected, atol=1e-14)


@pytest.mark.parametrize("n", [1, 2, 7, 8, 4000, 4001])
@pytest.mark.parametrize("levels", [0.0, 0.5, [0.25], 1.0, [0.125, 0.5, 0.9]])
def test_quantiles_without_a_whole_sort_are_numpys(n, levels):
    values = np.random.default_rng(n).normal(size=n)
    expected = np.quantile(values, levels, method="averaged_inverted_cdf")
    assert_allclose(weighted_quantile(values, np.full(n, 0.3), levels), expected, rtol=1e-14)

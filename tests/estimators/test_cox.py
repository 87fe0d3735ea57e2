import numpy as np
import pytest
from numpy.testing import assert_allclose

import skcr
from skcr import CauseSpecificCox
from tests.helpers import influence_errors, standard_errors
from tests.reference import SUBJECTS, TIMES

pytestmark = pytest.mark.parametrize("ties", ["efron", "breslow"])


def test_small_tied_case_has_its_known_answers(ties):
    y = skcr.make_target(time=[1, 1, 1, 2, 2, 3, 3, 4, 5, 5], event=[1, 2, 0, 1, 1, 2, 1, 0, 1, 2])
    X = np.array([1, 0, 1, 0, 1, 1, 0, 0, 1, 0])[:, None]
    model = CauseSpecificCox(ties=ties).fit(X, y)
    expected = {"efron": [0.614458, 0.916087], "breslow": [0.604448, 0.915860]}[ties]
    assert_allclose([model.coef_[0, 0], model.coef_se_[0, 0]], expected, atol=1e-6)
    if ties == "efron":
        weight = np.array([2, 1, 1, 2, 1, 1, 1, 1, 1, 1])
        rows = np.repeat(np.arange(10), weight)
        assert model.fit(X, y, weight).coef_[0, 0] == pytest.approx(0.559954, abs=1e-6)
        assert model.fit(X[rows], y[rows]).coef_[0, 0] == pytest.approx(0.581980, abs=1e-6)


def test_fits_match_coxph(data, ties):
    frame, expected = data.frame, data.r[ties]
    models = {
        "plain": CauseSpecificCox(ties=ties).fit(data.X, data.y),
        "weighted": CauseSpecificCox(ties=ties).fit(data.X, data.y, frame.w),
        "robust": CauseSpecificCox(ties=ties, robust=True).fit(data.X, data.y, frame.w),
        "full": CauseSpecificCox(ties=ties, strata="s").fit(
            data.Xs, data.late, frame.w, frame.cluster
        ),
    }
    for name, model in models.items():
        assert_allclose(model.coef_[:, :2], [fit["coef"] for fit in expected[name]], atol=1e-7)
        assert_allclose(model.coef_se_[:, :2], [fit["se"] for fit in expected[name]], atol=1e-7)
        assert model.log_likelihood_ == pytest.approx(sum(fit["loglik"] for fit in expected[name]))
    assert not models["full"].coef_[:, 2].any()
    assert models["plain"].bic_ == pytest.approx(expected["bic"])


def test_shared_terms_and_proportional_baselines_match_stacked_data(data, ties):
    for name, rows, settings in (
        ("shared", [0, 2, 1], {}),
        ("proportional", [0, 3, 1, 2], {"proportional_baselines": True, "robust": True}),
    ):
        model = CauseSpecificCox(ties=ties, shared="z", **settings).fit(data.X, data.y)
        table, expected = model.summary().iloc[rows], data.r[ties][name]
        assert_allclose(table[["estimate", "se"]].T, [expected["coef"], expected["se"]], atol=1e-7)
        assert model.aic_ == pytest.approx(2 * len(rows) - 2 * expected["loglik"])
        assert model.coef_[0, 1] == model.coef_[1, 1]


def test_residuals_match_coxph(data, ties):
    frame, expected = data.frame, data.r[ties]
    model = CauseSpecificCox(ties=ties, strata="s").fit(data.Xs, data.late, frame.w, frame.cluster)
    for kind in ("martingale", "score", "dfbeta"):
        found = model.residuals(data.Xs, data.late, kind=kind)[:12].swapaxes(0, 1)
        found = found if kind == "martingale" else found[..., :2]
        assert_allclose(found, [fit[kind] for fit in expected["residuals"]], atol=1e-7)
    order = np.argsort(frame.time.to_numpy(), kind="stable")
    model = CauseSpecificCox(ties=ties).fit(data.X, data.y)
    found = model.residuals(data.X.iloc[order], data.y[order], kind="schoenfeld")
    for k in (0, 1):
        failed = data.y["event"][order] == k + 1
        assert_allclose(found[failed, k], expected["schoenfeld"][k], atol=1e-7)
        assert not found[~failed, k].any()


def test_risks_match_riskregression(data, ties):
    expected = data.r[ties]
    for name, X, settings in (
        ("risk", data.X, {}),
        ("risk_exp", data.X, {"product_limit": False}),
        ("risk_strata", data.Xs, {"product_limit": False, "strata": "s"}),
    ):
        model, subjects = (
            CauseSpecificCox(ties=ties, **settings).fit(X, data.y),
            SUBJECTS[X.columns],
        )
        found = model.predict_cumulative_incidence(subjects, TIMES)[:, 1:].swapaxes(0, 1)
        assert_allclose(found, [cause["absRisk"] for cause in expected[name]], atol=1e-7)
        # R's errors are those of exp(−H) without ties. The next test covers the other cases.
        if settings and data.name == "untied":
            found = standard_errors(model, subjects, TIMES)[:, 1:].swapaxes(0, 1)
            assert_allclose(found, [cause["absRisk.se"] for cause in expected[name]], atol=1e-7)
    model = CauseSpecificCox(ties=ties).fit(data.X, data.y)
    found = model.predict_cumulative_hazard(SUBJECTS[["x", "z"]], TIMES).swapaxes(0, 1)
    assert_allclose(found, expected["hazard"], atol=1e-7)


@pytest.mark.parametrize(
    "settings",
    [{}, {"product_limit": False, "strata": "s"}, {"shared": "z", "proportional_baselines": True}],
    ids=str,
)
def test_errors_of_risks_are_the_brute_force_influence(data, ties, settings):
    # Efron's correction spreads a tie's weight evenly, so only Breslow's has that derivative.
    model = CauseSpecificCox(
        ties=ties if data.name == "untied" else "breslow", robust=True, **settings
    )
    X, y, weight = data.Xs[:50], data.late[:50], data.frame.w[:50]
    expected = influence_errors(model, X, y, SUBJECTS, TIMES[:2], weight)
    found = standard_errors(model.fit(X, y, weight), SUBJECTS, TIMES[:2])
    assert_allclose(found, expected, atol=1e-6)


def test_splitting_follow_up_into_spells_changes_nothing(data, ties):
    frame = data.frame
    rows, cut = np.tile(np.arange(len(frame)), 2), frame.time * 0.4
    y = skcr.make_target(
        entry=np.r_[0 * cut, cut],
        time=np.r_[cut, frame.time],
        event=np.r_[0 * frame.event, frame.event],
    )
    spells = CauseSpecificCox(ties=ties).fit(data.X.iloc[rows], y, cluster=rows)
    whole = CauseSpecificCox(ties=ties, robust=True).fit(data.X, data.y)
    assert_allclose(spells.covariance_, whole.covariance_, atol=1e-9)
    assert_allclose(*(m.predict_interval(data.X[:3], TIMES) for m in (spells, whole)), atol=1e-8)

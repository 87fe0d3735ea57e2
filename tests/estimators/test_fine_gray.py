import numpy as np
import pytest
from numpy.testing import assert_allclose

import skcr
from skcr import CauseSpecificCox, FineGray, make_target
from tests.helpers import influence_errors, standard_errors
from tests.reference import SUBJECTS, TIMES, cohort


def assert_fit(model, expected, errors=True):
    assert_allclose(model.coef_[:, :2], [fit["coef"] for fit in expected], atol=1e-7)
    if errors:
        assert_allclose(model.coef_se_[:, :2], [fit["se"] for fit in expected], atol=1e-7)


def test_small_tied_case_has_its_known_answer():
    y = make_target(time=[1, 1, 1, 2, 2, 3, 3, 4, 5, 5], event=[1, 2, 0, 1, 1, 2, 1, 0, 1, 2])
    model = FineGray().fit(np.array([1, 0, 1, 0, 1, 1, 0, 0, 1, 0])[:, None], y)
    assert_allclose([model.coef_[0, 0], model.coef_se_[0, 0]], [0.735806, 0.776753], atol=1e-6)


def test_estimates_variance_and_risks_match_crr(data):
    model, expected = FineGray().fit(data.X, data.y), data.r["fine_gray"]["crr"]
    assert_fit(model, expected)
    found = model.predict_cumulative_incidence(SUBJECTS[["x", "z"]], TIMES)[:, 1:].swapaxes(0, 1)
    assert_allclose(found, [fit["risk"] for fit in expected], atol=1e-7)
    assert model.log_likelihood_ == pytest.approx(sum(fit["loglik"] for fit in expected))


def test_known_censoring_times_match_coxph_on_the_extended_times(data):
    y = make_target(time=data.frame.time, event=data.frame.event, censor_time=data.frame.end)
    assert_fit(FineGray(ties="efron").fit(data.X, y), data.r["fine_gray"]["known"])
    with pytest.raises(ValueError, match="censor_time"):
        FineGray(censoring="cox").fit(data.X, y)


def test_entry_and_strata_match_finegray_without_ties():
    data = cohort("untied")
    assert_fit(FineGray().fit(data.X, data.late), data.r["fine_gray"]["late"])
    # R takes the strata's weights as known, and we allow for them, as crr does.
    assert_fit(
        FineGray(strata="s").fit(data.Xs, data.y), data.r["fine_gray"]["strata"], errors=False
    )


def test_two_copies_as_strata_halve_the_variance_of_crr(data):
    rows = np.tile(np.arange(len(data.y)), 2)
    model = FineGray(strata="copy").fit(
        data.X.iloc[rows].assign(copy=np.arange(len(rows)) >= len(data.y)), data.y[rows]
    )
    expected = [fit["se"] for fit in data.r["fine_gray"]["crr"]]
    assert_allclose(model.coef_se_[:, :2] * np.sqrt(2), expected, atol=1e-7)


def expanded(frame, entry, chance):
    """The literal data of cause 1: a row that fails from cause 2 gets a weighted row per event."""
    steps = np.unique(frame.time[frame.event == 1])
    rows = [(i, entry[i], row.time, row.event == 1, 1.0) for i, row in frame.iterrows()]
    for i, row in frame[frame.event == 2].iterrows():
        ends = steps[steps > row.time]
        starts = np.r_[row.time, ends][:-1]
        rows += [
            (i, a, b, False, chance(i, b) / chance(i, row.time))
            for a, b in zip(starts, ends, strict=True)
        ]
    subject, start, stop, failed, weight = map(np.array, zip(*rows, strict=True))
    return subject, make_target(entry=start, time=stop, event=failed), weight


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("weights", ["km", "geskus", "cox"])
def test_every_kind_of_weight_matches_expanded_data(data, ties, weights):
    frame = data.frame
    entry = frame.entry.to_numpy() * (weights == "geskus")
    time, censored = frame.time.to_numpy(), frame.event.to_numpy() == 0
    censoring = CauseSpecificCox(ties="breslow").fit(data.X, make_target(time=time, event=censored))

    def chance(i, t):
        if weights == "cox":
            return np.exp(-before[i, np.searchsorted(grid, t)])
        # Entries at one time cancel as many censorings there.
        leave = {u: (censored & (time == u)).sum() - (entry == u).sum() for u in {*time, *entry}}
        stay = [
            1 - n / ((entry < u) & (u <= time)).sum() for u, n in leave.items() if u < t and n > 0
        ]
        came = [
            1 + n / ((entry <= u) & (u < time)).sum() for u, n in leave.items() if u >= t and n < 0
        ]
        return np.prod(stay) * np.prod(came)

    grid = np.unique(time)
    before = censoring.predict_cumulative_hazard(data.X, grid - 1e-8)[:, 0]
    subject, y, weight = expanded(
        frame,
        entry,
        chance
        if weights == "cox"
        else lambda i, t, c={}: c[t] if t in c else c.setdefault(t, chance(i, t)),
    )
    literal = CauseSpecificCox(ties=ties).fit(data.X.iloc[subject], y, weight, cluster=subject)
    own = data.late if weights == "geskus" else data.y
    model = FineGray(ties=ties, censoring="cox" if weights == "cox" else "km").fit(data.X, own)
    assert_allclose(model.coef_[0], literal.coef_[0], atol=1e-7)
    risk = -np.expm1(-literal.predict_cumulative_hazard(data.X[:3], TIMES)[:, 0])
    assert_allclose(model.predict_cumulative_incidence(data.X[:3], TIMES)[:, 1], risk, atol=1e-7)
    for kind in ("martingale", "score"):
        summed = np.zeros_like(model.residuals(data.X, own, kind)[:, 0])
        np.add.at(
            summed, subject, (literal.residuals(data.X.iloc[subject], y, kind)[:, 0].T * weight).T
        )
        assert_allclose(model.residuals(data.X, own, kind)[:, 0], summed, atol=1e-7)
    if weights != "km":
        assert_allclose(model.coef_se_[0], literal.coef_se_[0], atol=1e-7)


def test_errors_of_risks_are_the_brute_force_influence():
    data = cohort("untied")
    X, frame, model = data.Xs[:70], data.frame[:70], FineGray(strata="s", robust=True)
    known = make_target(time=frame.time, event=frame.event, censor_time=frame.end)
    # Fine and Gray's term for the weights treats Kaplan–Meier as exp(−Nelson–Aalen), so with
    # estimated weights the two agree only to the order of one over the number at risk.
    for y, rtol in ((known, 1e-6), (data.y[:70], 3e-3)):
        expected = influence_errors(model, X, y, SUBJECTS, TIMES[:2])
        assert_allclose(standard_errors(model.fit(X, y), SUBJECTS, TIMES[:2]), expected, rtol=rtol)


def test_no_row_is_carried_across_an_empty_risk_set():
    data = cohort("untied")
    frame, rows = data.frame, np.tile(np.arange(160), 2)
    era = np.repeat([0, 100], 160)
    y = make_target(entry=era + 0.0, time=frame.time[rows] + era, event=frame.event[rows])
    assert_allclose(
        skcr.FineGray().fit(data.X.iloc[rows], y).coef_, FineGray().fit(data.X, data.y).coef_
    )

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import skcr
from skcr import ShenThallMultistate
from skcr.datasets._loaders import colon_patients
from skcr.inference import likelihood_ratio_test
from tests.helpers import published_survival

X, Y = skcr.datasets.load_colon(return_X_y=True)
# The paper's fit to its leukaemia trial, as (φ, λ, c) for each part, and the two α.
LEUKAEMIA = [
    (1.228, 0.276, 1.798),
    (17.991, 0.070, 14.646),
    (1.543, 1.062, 2.271),
    (3.486, 0.264, 1.321),
    (1.124, 0.361, 0.845),
]
ALPHAS = [-0.705, 0.344]


@pytest.fixture(scope="module")
def colon():
    return ShenThallMultistate().fit(X, Y)


def test_the_colon_fit_matches_the_reference(colon):
    assert colon.log_likelihood_ == pytest.approx(-1285.8834, abs=1e-3)
    assert colon.parts_.tolist() == ["death", "relapse", "after relapse"]
    assert (colon.causes_.tolist(), colon.n_same_day_deaths_) == (["relapse", "death"], 4)
    table = colon.params_.iloc[:-1].to_numpy().reshape(3, 5).copy()
    table[:, 0] = np.exp(table[:, 0])
    expected = [
        [68.78, 1.2152, 0, -0.0787, 0.2958],
        [3.2491, 2.2159, 7.683, -1.1425, 1.9080],
        [3.3905, 1.4672, 0.7184, 0.4572, 0.7079],
    ]
    assert_allclose(table, expected, rtol=1e-4, atol=1e-4)
    assert "on its bound" in colon.summary().loc[("death", "(link)"), "note"]
    row = colon.association_summary().iloc[0]
    assert_allclose(
        row[["estimate", "kendall_tau", "spearman_rho", "upper"]].astype(float),
        [0.8633, 0.8633 * 2 / 9, 0.8633 / 3, 1],
        atol=1e-4,
    )


def test_the_colon_tests_and_predictions_match_the_reference(colon):
    for columns, statistic, df in ((X[["log_nodes"]], 21.33, 3), (None, 82.95, 6)):
        found = likelihood_ratio_test(ShenThallMultistate().fit(columns, Y), colon)
        assert (found.statistic, found.df) == (pytest.approx(statistic, abs=0.005), df)
    arms = pd.DataFrame({"treated": [0, 1], "log_nodes": np.log(2)})
    assert_allclose(
        colon.predict_residual_life(arms, event="Relapse", event_time=2), [1.761, 1.170], atol=5e-4
    )
    survival = colon.predict_overall_survival(arms.assign(log_nodes=1.33), [1, 3, 5])
    assert_allclose(survival, [[0.9429, 0.7040, 0.5636], [0.9567, 0.7388, 0.6054]], atol=5e-5)
    whole = ShenThallMultistate().fit(None, colon_patients()[1])
    assert (whole.log_likelihood_, whole.association_[0]) == (pytest.approx(-1349.401, abs=1e-3), 1)
    assert whole.n_same_day_deaths_ == 5
    assert "on its bound" in whole.association_summary()["note"].iloc[0]


def survival(t, shape, scale, c):
    return (1 + c * (t / scale) ** shape) ** (-1 / c)


def hazard(t, shape, scale, c):
    return shape / t / ((scale / t) ** shape + c)


def draw_leukaemia(seed, n=1512):
    """Latent times from closed forms, which share nothing with `sample`. Also their likelihood."""
    random = np.random.default_rng(seed)
    u, end = random.uniform(size=(5, n)), random.uniform(0.5, 8, n)
    for j, alpha in zip((1, 3), ALPHAS, strict=True):
        a = alpha * (2 * u[j] - 1)
        u[j + 1] = 2 * u[j + 1] / (1 - a + np.sqrt((1 - a) ** 2 + 4 * a * u[j + 1]))
    latent = np.array(
        [s * ((v**-c - 1) / c) ** (1 / k) for v, (k, s, c) in zip(u, LEUKAEMIA, strict=True)]
    )
    firsts = np.array([end, latent[1], latent[3], latent[0]])
    kind, time = firsts.argmin(axis=0), firsts.min(axis=0)
    death = np.choose(kind, [np.inf, time + latent[2], time + latent[4], time])
    last, total = (
        np.minimum(death, end),
        sum(np.log(survival(time, *LEUKAEMIA[k])).sum() for k in (0, 1, 3)),
    )
    total += np.log(hazard(time[kind == 3], *LEUKAEMIA[0])).sum()
    for event, j in ((1, 1), (2, 3)):
        t, r, died = (
            time[kind == event],
            (last - time)[kind == event],
            (death <= end)[kind == event],
        )
        a, s = (
            ALPHAS[event - 1] * (2 * survival(t, *LEUKAEMIA[j]) - 1),
            survival(r, *LEUKAEMIA[j + 1]),
        )
        after = s * np.where(
            died, hazard(r, *LEUKAEMIA[j + 1]) * (1 + a * (2 * s - 1)), 1 - a * (1 - s)
        )
        total += np.log(hazard(t, *LEUKAEMIA[j]) * after).sum()
    return skcr.make_multistate_target(
        event=kind % 3, time=time, death=death <= end, death_time=last
    ), total


@pytest.mark.parametrize("seed", range(20))
def test_the_leukaemia_fit_is_recovered_from_the_default_start(seed):
    y, at_truth = draw_leukaemia(seed)
    model = ShenThallMultistate().fit(None, y)
    assert at_truth <= model.log_likelihood_ < at_truth + 22  # Twice the gap is χ² on 17 df.
    assert model.converged_


def leukaemia_model(copula, first_shape):
    """A model with the paper's parameters, except for the shape of the second event and after."""
    model = ShenThallMultistate(copula=copula, link=1.0).fit(None, draw_leukaemia(0, 300)[0])
    margins = [*LEUKAEMIA[:3], *((first_shape, *each[1:]) for each in LEUKAEMIA[3:])]
    associations = ALPHAS if copula == "fgm" else [0.1, 30.0]
    x = [
        [k * np.log(unit / s), k, c]
        for (k, s, c), unit in zip(margins, model._fit.curves.layout.units, strict=True)
    ]
    model._fit.curves.centred.value[:] = np.r_[
        np.ravel(x), associations if copula == "fgm" else np.log(associations)
    ]
    return model, margins, associations


def conditional(copula, association, u, v):
    if copula == "fgm":
        return v * (1 - association * (2 * u - 1) * (1 - v))
    s = 1 + (association - 1) * (u + v)
    return (
        1 - (s - 2 * association * v) / np.sqrt(s**2 - 4 * association * (association - 1) * u * v)
    ) / 2


@pytest.mark.parametrize("copula", ["fgm", "plackett"])
@pytest.mark.parametrize("shape", [0.5, 18.0])
def test_states_match_quad_and_the_frequencies_in_a_sample(copula, shape):
    model, margins, associations = leukaemia_model(copula, shape)
    times = np.array([0.05, 0.08, 0.6, 9.0])

    def alive(u, t, event):
        first, after = margins[2 * event + 1], margins[2 * event + 2]
        onset = np.prod([survival(u, *margins[k]) for k in (0, 1, 3)]) * hazard(u, *first)
        return onset * conditional(
            copula, associations[event], survival(u, *first), survival(t - u, *after)
        )

    expected = [
        [
            quad(
                alive,
                0,
                t,
                (t, event),
                points=[p for p in (1e-4, 0.06, 0.07, 0.26, t - 0.361) if 0 < p < t],
                limit=500,
                epsabs=1e-9,
            )[0]
            for t in times
        ]
        for event in (0, 1)
    ]
    found = model.predict_state_probabilities(None, times)[0]
    assert_allclose(found[1:3], expected, atol=1e-6)
    assert_allclose(
        found[0], np.prod([survival(times, *margins[k]) for k in (0, 1, 3)], axis=0), atol=1e-6
    )
    assert_allclose(found.sum(axis=0), 1, atol=1e-12)
    y = model.sample(None, follow_up=np.full(20_000, 10), random_state=0)
    for t, chances in zip(times, found.T, strict=True):
        state = np.where(y["death"] & (y["death_time"] <= t), 3, y["event"] * (y["time"] <= t))
        assert_allclose(np.bincount(state, minlength=4) / len(y), chances, atol=0.012)


@pytest.mark.parametrize("copula", ["fgm", "plackett"])
def test_residual_life_matches_quad_and_is_infinite_under_a_heavy_tail(copula):
    model, margins, associations = leukaemia_model(copula, 1.124)
    starts = np.array([0.1, 0.5])

    def residual(r, start):
        return conditional(
            copula, associations[1], survival(start, *margins[3]), survival(r, *margins[4])
        )

    found = model.predict_residual_survival(None, [0, 0.3, np.inf], event=2, event_time=starts)
    assert_allclose(found, np.c_[[1, 1], residual(0.3, starts), [0, 0]], atol=1e-12)
    assert_allclose(
        residual(model.predict_residual_life(None, event=2, event_time=starts), starts), 0.5
    )
    # Beyond the cut the tail is a power law, whose integral is known.
    cut, power = 1e6, margins[4][0] / margins[4][2]
    means = [
        quad(lambda v, s=s: np.exp(v) * residual(np.exp(v), s), -30, np.log(cut), limit=200)[0]
        + cut * residual(cut, s) / (power - 1)
        for s in starts
    ]
    assert_allclose(
        model.predict_residual_life(None, event=2, event_time=starts, statistic="mean"),
        means,
        rtol=1e-6,
    )
    assert np.isinf(
        model.predict_residual_life(None, event=1, event_time=0.1, statistic="mean")
    ).all()
    with pytest.raises(ValueError, match="event='death' is not among the non-fatal events"):
        model.predict_residual_life(None, event="death", event_time=1)


def test_lagakos_model_has_its_closed_form():
    model = ShenThallMultistate(baseline="exponential", link="cloglog", association=0).fit(None, Y)
    residual = (Y["death_time"] - Y["time"])[Y["observed"]]
    death, relapse = (
        count.sum() / Y["time"].sum() for count in (Y["death"] & ~Y["observed"], Y["observed"])
    )
    after = (Y["death"][Y["observed"]] & (residual > 0)).sum() / residual.sum()
    assert_allclose(np.exp(-model.params_), [death, relapse, after])
    t = np.array([0.5, 4.0])
    free = np.exp(-(death + relapse) * t)
    expected = free + relapse * (np.exp(-after * t) - free) / (death + relapse - after)
    assert_allclose(model.predict_overall_survival(None, t)[0], expected, atol=1e-8)
    assert model.predict_residual_life(
        None, event="relapse", event_time=1, statistic="mean"
    ) == pytest.approx(1 / after)


@pytest.mark.parametrize("part", ["death", "after relapse"])
def test_a_stage_without_deaths_gets_a_note_and_finite_predictions(part):
    y = Y.copy()
    y["death"] &= y["observed"] == (part == "death")
    model = ShenThallMultistate(link="logit").fit(X, y)
    assert model.summary()["note"][part].str.contains("no events|no one died").all()
    assert np.isfinite(model.predict_state_probabilities(X[:3], [1, np.inf])).all()
    assert np.isfinite(model.predict_interval(X[:3], 1)).all()
    assert np.isinf(model.predict_residual_life(X[:1], event="relapse", event_time=1)) == (
        part != "death"
    )


def test_many_deaths_on_the_day_warn_and_the_wrong_target_is_refused():
    y = Y.copy()
    y["death_time"][:80] = y["time"][:80]
    with pytest.warns(UserWarning, match="death at the same time"):
        ShenThallMultistate(link="logit").fit(None, y)
    with pytest.raises(ValueError, match="make_multistate_target"):
        ShenThallMultistate().fit(None, skcr.datasets.load_melanoma().target)
    with pytest.raises(ValueError, match="'relaps' is not among the parts"):
        ShenThallMultistate(link={"relaps": 1}).fit(None, Y)


def test_table_iii_is_matched_without_the_six_who_relapse_on_their_last_day(colon):
    frame, y = colon_patients()
    kept = ~(y["observed"] & (y["time"] == y["death_time"]))
    known = kept & frame["nodes"].notna().to_numpy()
    rows = np.column_stack([frame["rx"] == "Lev+5FU", np.log1p(frame["nodes"])])[known]
    full, no_treatment = (ShenThallMultistate().fit(own, y[known]) for own in (rows, rows[:, 1:]))
    bare = ShenThallMultistate().fit(None, y[kept])

    def printed(model, part):
        log_scale, *others = model.params_[part]
        return [np.exp(log_scale), *others]

    assert (~kept).sum() == 6
    assert_allclose(printed(full, "relapse"), [3.252, 2.225, 7.843, -1.131, 1.929], rtol=1e-3)
    after = [3.399, 1.467, 0.719, 0.460, 0.708, 0.863]
    assert_allclose(printed(full, "after relapse"), after, rtol=1e-3)
    # The paper's column for death without relapse is that of all the rows.
    assert_allclose(printed(colon, "death"), [68.823, 1.215, 0, -0.079, 0.296], 1e-3, 1e-3)
    # Without covariates its α stops at 0.990, short of the bound, and the rest moves a little.
    assert_allclose(printed(bare, "death"), [55.626, 1.196, 0], rtol=0.01)
    assert_allclose(printed(bare, "relapse"), [1.027, 2.233, 9.199], rtol=0.002)
    assert_allclose(printed(bare, "after relapse"), [1.549, 1.415, 0.760, 0.990], rtol=0.011)
    assert likelihood_ratio_test(no_treatment, full).statistic == pytest.approx(20.8, abs=0.05)
    # Its 124.11 compares fits to different rows.
    assert 2 * (full.log_likelihood_ - bare.log_likelihood_) == pytest.approx(124.11, abs=0.05)


def test_each_parts_marginal_survival_is_its_published_formula(colon):
    found = colon.predict_marginal_survival(X[:1], [2, 0, np.inf])
    expected = [[published_survival(colon, part, X.iloc[0])(2), 1, 0] for part in colon.parts_]
    assert_allclose(found[0], np.array(expected, float), atol=1e-12)


def test_a_link_that_runs_off_names_its_remedy():
    # No one relapses before time 1, and then the hazard falls: a Pareto law, the limit of c → ∞.
    random = np.random.default_rng(0)
    time = 1 + random.pareto(1.0, 100)
    y = skcr.make_multistate_target(
        event=np.ones(100), time=time, death=np.ones(100), death_time=time + random.weibull(2, 100)
    )
    table = ShenThallMultistate().fit(None, y).diagnostics_.query("code == 'link_runs_off'")
    assert table["part"].tolist() == [1]
    assert "link='cloglog'" in table["message"].iloc[0]
    remedied = ShenThallMultistate(link="cloglog", baseline="spline").fit(None, y)
    assert not {"runs_off", "link_runs_off", "far_from_data"} & set(remedied.diagnostics_["code"])

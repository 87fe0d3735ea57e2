"""Other libraries' models, and the printed comparison."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skcr
from skcr.exceptions import DataWarning
from skcr.metrics import make_scorer
from skcr.model_selection import compare_models, cross_val_cumulative_incidence
from tests.helpers import TIMES, needs, problem
from tests.model_selection.spies import cut

X, Y = problem(skcr.FineGray)
WORDS = skcr.make_target(
    time=Y["time"], event=np.array(["none", "relapse", "death"])[Y["event"]], censored="none"
)
COX = skcr.CauseSpecificCox(ties="breslow")


class Plain:
    """Cox's model behind two methods, and nothing else: no weights, no tags, no causes_."""

    def __init__(self, change=lambda risk: risk):
        self.change = change

    def fit(self, X, y):
        self.cox = skcr.CauseSpecificCox(ties="breslow").fit(X, y)

    def predict_cumulative_incidence(self, X, times):
        return self.change(self.cox.predict_cumulative_incidence(X, times))


class Coded(Plain):
    """It takes hazardous's target alone."""

    def fit(self, X, y):
        assert list(y.columns) == ["event", "duration"]
        self.event_ids_ = np.union1d(0, y["event"])
        assert self.event_ids_.tolist() == list(range(len(self.event_ids_)))
        super().fit(X, y)


class Reversed(Plain):
    """Its slices are not sorted, and it says so."""

    def fit(self, X, y):
        super().fit(X, y)
        self.causes_ = self.cox.causes_[::-1]
        self.change = lambda risk: risk[:, [0, *range(len(self.causes_), 0, -1)]]


class Named(Plain):
    """Its times are not its second argument."""

    def predict_cumulative_incidence(self, X, *, times):
        return super().predict_cumulative_incidence(X, times)


def with_rare_cause():
    y = Y.copy()
    y[0] = (-1, 0.1, True)
    return y


CUT_X, CUT_Y, ORIGIN = cut(X, Y)
CASES = {
    "text": (X, WORDS, {}),
    "weights": (X, Y, {"sample_weight": np.arange(240) % 3}),
    "spells": (CUT_X, CUT_Y, {}),
    "a cause that a fold lacks": (X, with_rare_cause(), {}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_same_model_behind_another_interface_gets_the_same_scores(case):
    X, y, keywords = CASES[case]
    others = {"plain": Plain(), "coded": Coded(), "reversed": Reversed(), "named": Named()}
    table = compare_models({"ours": COX} | others, X, y, cv=2, **keywords).summary()
    ours = cross_val_cumulative_incidence(COX, X, y, TIMES[::-1], cv=2, **keywords)
    assert not table["failed_folds"].any()
    for name, model in others.items():
        assert_allclose(table.loc[name].iloc[:, :10], table.loc["ours"].iloc[:, :10], atol=1e-7)
        found = cross_val_cumulative_incidence(model, X, y, TIMES[::-1], cv=2, **keywords)
        assert_allclose(found, ours, atol=1e-7)


@pytest.mark.parametrize("name", ["integrated_brier", "auc", "concordance"])
@pytest.mark.parametrize("cause", [None, 2])
def test_a_scorer_reads_another_librarys_slices_by_their_labels(name, cause):
    scorer, weight, other = make_scorer(name, cause=cause), ORIGIN % 7, Reversed()
    other.fit(X, Y)
    expected = scorer(other.cox, CUT_X, CUT_Y, weight)
    assert scorer(other, CUT_X, CUT_Y, weight) == pytest.approx(expected)
    with pytest.raises(ValueError, match="Label both targets alike"):
        scorer(other, X, WORDS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda risk: risk[:, 1:], r"gave the shape \(120, 2, 4\), and not \(120, 3, 4\)"),
        (lambda risk: risk[:, 1], "gave the shape"),
        (lambda risk: risk.transpose(0, 2, 1), "gave the shape"),
        (lambda risk: risk[:, ::-1], "probability that rises, or a risk that falls"),
        (lambda risk: 100 * risk, "gave values from"),
        (lambda risk: {"risk": risk}, "gave a dict"),
    ],
)
def test_a_wrong_shape_gets_an_error_that_names_the_model(change, message):
    with pytest.raises(ValueError, match=f"'odd'.*{message}.*rows, causes \\+ 1, times"):
        compare_models({"odd": Plain(change)}, X, Y, cv=2, times=TIMES)


def test_what_another_model_cannot_be_given_is_refused_or_said():
    with pytest.raises(ValueError, match="fractional weights"):
        compare_models({"m": Plain()}, X, Y, sample_weight=np.full(240, 0.5))
    entry = np.minimum(0.05, Y["time"] / 2) * (np.arange(240) % 2)
    late = skcr.make_target(time=Y["time"], event=Y["event"], entry=entry)
    with pytest.warns(DataWarning, match="delayed entry"):
        table = compare_models({"m": Coded()}, X, late, cv=2).summary()
    assert "cannot hold delayed entry" in table["error"].iloc[0]


@needs("hazardous")
def test_survival_boost_is_scored_as_by_hand():
    from hazardous import SurvivalBoost

    boost = SurvivalBoost(n_iter=5, show_progressbar=False, random_state=0)
    train, test = np.arange(150), np.arange(150, 240)
    search = GridSearchCV(boost, {"n_iter": [5]}, cv=2, scoring=make_scorer("auc"))
    models = {"boost": boost, "search": search, "pipe": make_pipeline(StandardScaler(), boost)}
    table = compare_models(models, X, WORDS, cv=[(train, test)], times=TIMES).summary()
    assert not table["failed_folds"].any()
    # Sorted, "death" is the first cause.
    coded = {"event": np.array([0, 2, 1])[Y["event"]], "duration": Y["time"]}
    boost.fit(X[:150], {name: column[train] for name, column in coded.items()})
    risk = boost.predict_cumulative_incidence(X[150:], TIMES)[:, 2]
    expected = skcr.metrics.integrated_brier_score(WORDS[test], risk, TIMES, cause="relapse")
    for name in ("boost", "search"):
        assert table.loc[(name, "relapse"), "integrated_brier"] == pytest.approx(expected)
    with pytest.raises(ValueError, match="is for the causes 1, 2"):
        compare_models({"frozen": FrozenEstimator(boost)}, X, WORDS, cv=2)


def test_the_printed_table_is_short_and_says_which_differences_are_clear():
    X, y = skcr.datasets.load_mgus2(return_X_y=True)
    models = {"Cox": COX, "ridge": skcr.CauseSpecificCox(alpha=0.01), "bad": skcr.FineGray(tol=-1)}
    found = compare_models(models, X, y)
    lines = repr(found).splitlines()
    assert len(lines) <= 14
    assert max(map(len, lines)) <= 88
    gap = found.differences().loc[("Cox", "no covariates", 2)]
    assert gap["upper"] < 0 < found.differences().loc[("Cox", "ridge", 2), "upper"]
    verdicts = ("best", "unclear", "clearly worse", "failed")
    assert all(line.endswith(word) for line, word in zip(lines[6:10], verdicts, strict=True))
    assert "bad failed on 5 of 5 folds: ValueError: tol must be" in lines[11]

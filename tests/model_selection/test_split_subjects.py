"""scikit-learn's own folds go by rows, and a score says when they have split subjects."""

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score

import skcr
from skcr import CauseSpecificCox, make_target
from skcr.exceptions import DataWarning
from skcr.metrics import make_scorer
from skcr.model_selection import CauseStratifiedKFold
from tests.test_subjects import cut

WHOLE, OUTCOME = (each[:400] for each in skcr.datasets.load_mgus2(return_X_y=True))
X, Y = cut(WHOLE.to_numpy(), OUTCOME["time"], OUTCOME["event"], 3.0)[:2]
BY_ROW = KFold(2, shuffle=True, random_state=0)


@pytest.mark.parametrize("scoring", [None, make_scorer("auc"), make_scorer("log_likelihood")])
def test_folds_of_rows_warn(scoring):
    model = skcr.ClaytonJointCR(association=1, baseline="exponential")
    with pytest.warns(DataWarning, match="later spells in the training rows"):
        cross_val_score(model, X, Y, cv=BY_ROW, scoring=scoring)


def test_a_search_warns_whatever_the_subjects_are_called():
    named = make_target(
        time=Y["time"], event=Y["event"], entry=Y["entry"], subject=[f"p{i}" for i in Y["subject"]]
    )
    with pytest.warns(DataWarning, match="CauseStratifiedKFold"):
        GridSearchCV(CauseSpecificCox(), {"alpha": [0.1]}, cv=BY_ROW).fit(X, named)


def test_whole_subjects_and_other_cohorts_are_scored_in_silence():
    def cohort(seed):
        random = np.random.default_rng(seed)
        entry = random.integers(40, 70, len(WHOLE))
        time = entry + np.ceil(OUTCOME["time"])
        return make_target(time=time, event=OUTCOME["event"], entry=entry, subject=range(400))

    model = CauseSpecificCox(ties="breslow")
    scores = [
        *cross_val_score(model, X, Y, cv=CauseStratifiedKFold(2)),
        *cross_val_score(model, X, Y, cv=GroupKFold(2), groups=Y["subject"]),
        model.fit(WHOLE, cohort(0)).score(WHOLE, cohort(0)),
        model.score(WHOLE, cohort(1)),
    ]
    assert np.isfinite(scores).all()

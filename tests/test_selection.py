"""scikit-learn's selectors, on tables with categories."""

import numpy as np
import pandas as pd
import pytest
from sklearn.feature_selection import SelectFromModel
from sklearn.pipeline import make_pipeline

import skcr


@pytest.mark.parametrize("levels", [["young", "middle", "old"], ["middle", "old", "young"]])
def test_a_category_is_kept_or_dropped_whole_whatever_its_reference_level(levels):
    X, y = skcr.datasets.load_mgus2(return_X_y=True)
    stage = pd.cut(X["age"], [0, 65, 75, 200], labels=["young", "middle", "old"])
    random = np.random.default_rng(0)
    X = pd.DataFrame({"site": pd.Categorical(random.choice(list("abcd"), len(y)))})
    X = X.assign(stage=stage.cat.reorder_categories(levels), noise=random.normal(size=len(y)))
    selector = SelectFromModel(skcr.CauseSpecificCox(), threshold=-np.inf, max_features=1)
    model = make_pipeline(selector, skcr.FineGray()).set_output(transform="pandas").fit(X, y)
    assert selector.get_support().tolist() == [False, True, False]
    assert selector.estimator_.coef_.shape == (2, 6)
    assert model[-1].coef_ == pytest.approx(skcr.FineGray().fit(X[["stage"]], y).coef_)

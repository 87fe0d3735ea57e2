"""Below λ = 1, a few subjects whose total risk is nearly 1 can hold a Clayton fit."""

import numpy as np
import pytest

import skcr
from skcr import ClaytonJointCR, GompertzCIF
from skcr.exceptions import FitWarning
from skcr.inference import bootstrap

X, Y = skcr.datasets.load_transplant(return_X_y=True)


def test_the_direct_likelihood_is_as_bent_under_either_name():
    with pytest.warns(FitWarning, match="bent") as caught:
        models = GompertzCIF().fit(X, Y), ClaytonJointCR(association=0).fit(X, Y)
    direct, clayton = (str(each.message).split("'s", 1)[1] for each in caught)
    assert direct == clayton
    assert np.isnan([model.coef_se_ for model in models]).all()


@pytest.mark.parametrize("association", [0.05, 0.5])
@pytest.mark.filterwarnings("ignore:With an association below 1")
def test_a_fit_that_one_subject_holds_has_no_errors(association):
    with pytest.warns(FitWarning, match="one subject near that edge"):
        model = ClaytonJointCR(association=association).fit(X, Y)
    assert np.isnan(model.coef_se_).all()
    assert np.isnan(model.predict_interval(X[:2], [1.0])).all()
    # Resamples vary far more than the information says, which is 0.013 for the year.
    refits = bootstrap(model, X, Y, _year, n_resamples=10, random_state=0, progress=False)
    assert refits.se > 1.5 * 0.013


def _year(model):
    return model.coef_[0, 1]


@pytest.mark.parametrize("association", [0, 0.05, 0.5])
def test_a_fit_that_only_touches_the_edge_keeps_its_errors(association):
    model = ClaytonJointCR(association=association)
    assert np.isfinite(model.fit(*skcr.datasets.load_mgus2(return_X_y=True)).coef_se_).all()

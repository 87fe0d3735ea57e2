import numpy as np
import pytest
from numpy.testing import assert_allclose

import skcr

SIZES = {
    "mgus2": 1384,
    "melanoma": 205,
    "transplant": 811,
    "colon": 607,
    "myeloid": 646,
    "diabetic": 197,
    "bladder": 85,
}


@pytest.mark.parametrize("name", SIZES)
def test_a_data_set_is_complete_and_described(name):
    data = getattr(skcr.datasets, f"load_{name}")()
    assert len(data.data) == len(data.target) == len(data.frame) == SIZES[name]
    assert data.data.notna().all(axis=None)
    assert all(word in data.DESCR for word in ("Source", "Licence", *data.data))
    assert all(column.split("_")[0] in data.DESCR for column in data.frame)


def test_simulated_data_follow_their_true_curves():
    data = skcr.datasets.make_competing_risks(
        40_000, n_causes=3, shape=1.5, censoring=0.4, random_state=0
    )
    assert np.mean(~data.target["observed"]) == pytest.approx(0.4, abs=0.01)
    estimate = (
        skcr.AalenJohansen().fit(None, data.target).predict_cumulative_incidence(None, [0.5, 1])
    )
    assert_allclose(
        data.cumulative_incidence(data.data, [0.5, 1]).mean(axis=0), estimate[0], atol=0.01
    )
    assert_allclose(skcr.CauseSpecificCox().fit(data.data, data.target).coef_, data.coef, atol=0.05)

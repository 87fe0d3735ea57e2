"""What users stored with any release opens, and gives what it gave then."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import skcr
from skcr.results import _storage
from tests.helpers import ESTIMATORS, curves, make, problem
from tests.stored.write import FOLDER, TARGETS, answers


def expected(path):
    return json.loads((path.parent / "answers.json").read_text())[path.stem]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/*.pickle")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_a_stored_model_opens_and_predicts_the_same(path):
    for ending, module in {
        "Fitter": "lifelines",
        "Learner": "sksurv",
        "Boosting": "lightgbm",
    }.items():
        if path.stem.endswith(ending):
            pytest.importorskip(module)
    assert_allclose(answers(pickle.loads(path.read_bytes())), expected(path), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/*.npy")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_a_saved_target_opens_and_fits_the_same(path):
    model = make(TARGETS[path.stem]).fit(None, np.load(path, allow_pickle=False))
    assert_allclose(curves(model, None), expected(path), atol=1e-6)


def test_todays_format_is_stored():
    stored = {path.stem for path in (FOLDER / f"format_{_storage.FORMAT}").glob("*.pickle")}
    assert stored >= {path.stem for path in (FOLDER / "format_1").glob("*.pickle")}
    assert stored >= {cls.__name__ for cls in ESTIMATORS}
    assert len(stored) >= 22


def test_a_newer_format_is_refused_and_an_older_one_is_migrated(monkeypatch):
    model, today = skcr.FineGray().fit(*problem(skcr.FineGray)), _storage.FORMAT
    old = pickle.dumps(model)
    with monkeypatch.context() as future:
        future.setattr(_storage, "FORMAT", today + 1)
        future.setitem(_storage.MIGRATIONS, today, lambda _, state: state | {"added_": 7})
        new = pickle.dumps(model)
        assert pickle.loads(old).added_ == 7
    with pytest.raises(ValueError, match=r"newer skcr.*Upgrade"):
        pickle.loads(new)

"""Cohorts cut into spells, and estimators that record what they are given."""

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin

import skcr


def cut(X, y, named=True, seed=0):
    """Most subjects in two spells, in shuffled rows; and the row of `y` that each came from."""
    random = np.random.default_rng(seed)
    twice = np.flatnonzero(np.arange(len(y)) % 3)
    at = y["time"][twice] * random.uniform(0.2, 0.8, len(twice))
    entry = np.zeros(len(y))
    entry[twice] = at
    origin = np.r_[np.arange(len(y)), twice]
    fields = {
        "time": np.r_[y["time"], at],
        "event": np.r_[y["event"], 0 * twice],
        "entry": np.r_[entry, 0 * at],
        "subject": np.char.add("id", origin.astype(str)) if named else None,
    }
    # Subjects first appear in their old order, and by their last spells.
    order = np.r_[np.arange(len(y)), len(y) + random.permutation(len(twice))]
    return X.iloc[origin[order]], skcr.make_target(**fields)[order], origin[order]


class Spy(TransformerMixin, BaseEstimator):
    """Drops the column "id", and records its values at the fit beside those that come later."""

    seen = []  # noqa: RUF012

    def fit(self, X, y=None):
        self.ids_ = X["id"].to_numpy()
        return self

    def fit_transform(self, X, y=None):
        return self.fit(X).drop(X)

    def transform(self, X):
        self.seen.append((self.ids_, X["id"].to_numpy()))
        return self.drop(X)

    def drop(self, X):
        return X.drop(columns="id")

    @classmethod
    def leaks(cls):
        """For each prediction since the last call, whether it was of an id that the fit had."""
        found = [bool(np.isin(test, train).any()) for train, test in cls.seen]
        cls.seen.clear()
        return found

"""Properties that hold for any data. Hypothesis draws the same examples on every run."""

import warnings

import numpy as np
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import skcr
from tests.helpers import (
    ESTIMATORS,
    RISK_MODELS,
    TIMES,
    WRAPPERS,
    curves,
    each,
    first_events,
    make,
    target,
)

quick = settings(
    max_examples=4, derandomize=True, deadline=None, database=None, phases=[Phase.generate]
)
seeds = st.integers(0, 10**6)


def fit(cls, X, y, weight=None):
    """A fit with a regular maximum: along a ridge, where it stops is a matter of rounding."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = make(cls).fit(X, y, weight)
    assume(not model.summary()["note"].str.contains("runs off|flat|converge").any())
    return model


def draw(cls, seed, tied):
    X, time, event = first_events(150, seed)
    return X.to_numpy(), target(
        cls, np.ceil(time * 16) / 16 if tied and cls is not skcr.PlackettDale else time, event
    )


@each(ESTIMATORS)
@quick
@given(seeds, st.booleans(), st.floats(1e-6, 1e6), st.floats(1e-6, 1e6))
def test_results_depend_on_neither_the_order_of_rows_nor_units(cls, seed, tied, unit, factor):
    X, y = draw(cls, seed, tied)
    order, factor = (
        np.random.default_rng(seed).permutation(len(y)),
        1 if cls in WRAPPERS else factor,
    )
    other = y[order]
    for field in {"time", "death_time"} & set(y.dtype.names):
        for column in [other[field][name] for name in y.dtype[field].names or ()] or [other[field]]:
            column *= unit
    # LightGBM bins a column from its low end, so trees are not the same for its negative.
    units = [factor, 1 if cls is skcr.CauseSpecificBoosting else -1]
    found = curves(fit(cls, X[order] * units, other), X[:5] * units, TIMES * unit)
    assert_allclose(found, curves(fit(cls, X, y), X[:5]), atol=2e-6)


@each([cls for cls in RISK_MODELS if cls is not skcr.ShenThallMultistate])
@quick
@given(seeds, st.lists(st.text("abXY_9", min_size=1), min_size=3, max_size=3, unique_by=str.lower))
def test_results_do_not_depend_on_the_names_of_the_causes(cls, seed, names):
    X, y = draw(cls, seed, tied=False)
    named = fit(
        cls,
        X,
        skcr.make_target(time=y["time"], event=np.array(names)[y["event"]], censored=names[0]),
    )
    slices = [0, *(named.causes_.tolist().index(name) + 1 for name in names[1:])]
    assert_allclose(curves(named, X[:5])[:, slices], curves(fit(cls, X, y), X[:5]), atol=2e-6)


@each([cls for cls in ESTIMATORS if cls is not skcr.CauseSpecificLearner])
@quick
@given(seeds, st.booleans())
def test_weights_are_repeated_rows(cls, seed, tied):
    X, y = draw(cls, seed, tied)
    weight = np.random.default_rng(seed).integers(0, 4, len(y))
    repeated = fit(cls, X.repeat(weight, axis=0), y.repeat(weight))
    assert_allclose(curves(fit(cls, X, y, weight), X[:5]), curves(repeated, X[:5]), atol=2e-6)


@each(ESTIMATORS)
@quick
@given(seeds, st.lists(st.floats(0, allow_nan=False), min_size=2, max_size=6), st.floats(-30, 30))
def test_curves_are_monotone_probabilities(cls, seed, times, x):
    found = curves(fit(cls, *draw(cls, seed, tied=False)), [[x, 1], [0, -x]], sorted(times))
    assert ((found >= 0) & (found <= 1)).all()
    rising = -found if cls is skcr.PlackettDale else found[:, 1:]
    assert (np.diff(rising) >= -1e-15).all()

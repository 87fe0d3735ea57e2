"""Gradient boosting of each cause's hazard, from a Cox model."""

from typing import Any

import numpy as np
from joblib import effective_n_jobs
from scipy import sparse

from skcr._arrays import divide
from skcr._common import Array, check_count, check_number, generator, require
from skcr._parallel import draw_seeds
from skcr.data._features import Features
from skcr.data._read import Data
from skcr.data._subjects import subject_shares, unchanged
from skcr.data._supports import Supports
from skcr.diagnostics._codes import Diagnostic
from skcr.estimators._base import FromFit, RiskEstimator
from skcr.estimators._boosting_sample import Sample, pattern_hash
from skcr.estimators._boosting_start import additive_cox
from skcr.estimators._boosting_trees import grow_trees
from skcr.estimators._docs import estimator
from skcr.results._boosted_curves import BoostedCurves, BoostedPredictor
from skcr.results._fit import Fit
from skcr.targets._records import Events
from skcr.targets._vectors import weighted_quantile


def _risk_spans(events: Events) -> tuple[Array, Array, Array]:
    """The distinct times of events; and how many come before each row's entry, and by its exit."""
    times, exit, enter, _ = events.ranked
    is_event = np.bincount(exit, events.observed, len(times)) > 0
    so_far = np.append(0, np.cumsum(is_event))
    return times[is_event], so_far[0 * exit if enter is None else enter], so_far[exit + 1]


def _period_edges(events: Events, stop: Array, n_periods: int) -> Array:
    """How many event times come before each period, and then how many there are."""
    levels = np.arange(1, n_periods + 1) / n_periods
    ends = weighted_quantile(stop[events.observed], events.weight[events.observed], levels)
    return np.unique([0, *ends.astype(np.intp), stop.max()])


def _given_folds(cv: Any, data: Data) -> tuple[Array | None, int]:
    """Each row's fold if `cv` lists splits, and else None; and the number of folds."""
    if not isinstance(cv, list | tuple):
        return None, check_count("cv", cv, 2)
    everyone, fold = np.arange(len(data.kept)), np.zeros(len(data.kept), dtype=np.intp)
    whole = all(np.array_equal(np.sort(np.concatenate(split)), everyone) for split in cv)
    tests = [test for _, test in cv]
    if len(cv) < 2 or not whole or not np.array_equal(np.sort(np.concatenate(tests)), everyone):
        raise ValueError(
            "cv must be a number, or a list of (train, test) row numbers in which each row is "
            "tested once, and is trained on in all the other splits."
        )
    for number, test in enumerate(tests):
        fold[test] = number
    if not unchanged(data.target, fold[data.kept]).all():
        raise ValueError("cv puts a subject's rows into different folds. Keep subjects whole.")
    return fold[data.kept], len(cv)


def _fit_cause(
    model: Any, sample: Sample, edges: Array, features: Features, scaled: Array, seed: int
) -> tuple[BoostedPredictor, Array, Array]:
    """One cause's predictor, the jumps of its baseline, and what each column contributes."""
    scaled = scaled[sample.rows]
    terms, source, smooth = features.terms(scaled)
    center = np.average(terms, axis=0, weights=sample.weight)
    trees: tuple[str, ...] = ()
    coef, gain = np.zeros((1, len(center))), np.zeros(scaled.shape[1] + 2)
    if terms.size and sample.failed.sum() >= sample.n_folds:
        coef = additive_cox(sample, terms - center, smooth)
        linear, categories = (terms - center) @ coef[:-1].T, list(features.levels)
        trees, gain = grow_trees(model, sample, edges, scaled, categories, linear, seed)
    predictor, (cut, row, period) = BoostedPredictor(center, coef, trees), sample.by_period(edges)
    jumps = cut.breslow(predictor.load()(scaled, terms, row, period))

    # Like a split's gain, events × the variance of a column's effect is twice a log-likelihood.
    to_columns = sparse.csr_array(
        (coef[-1], (np.arange(len(source)), source)), (len(source), scaled.shape[1])
    )
    variance = np.average(((terms - center) @ to_columns) ** 2, axis=0, weights=sample.weight)
    in_cox = sample.weight @ sample.failed * variance
    return predictor, jumps, in_cox + gain[:-2] + gain[-1] * divide(in_cox, in_cox.sum())


@estimator
class CauseSpecificBoosting(RiskEstimator):
    """Boosted trees for each cause's hazard, which start from a Cox model and correct it.

    For each cause, an additive Cox model is fitted with ridge penalties. LightGBM's trees then
    correct the number of events that it expects of each subject in each period of time, for as
    long as that helps on inner folds. They can so learn interactions, and effects that change with
    time; no trees at all is a possible outcome. The baseline is Breslow's, and the causes are
    joined by the product integral, so that the probabilities add up to 1.

    `X` may have categories, text and missing values. It needs the extra ``boost``.

    Parameters
    ----------
    n_estimators : int, default=1000
        The most trees for each cause and fold. 0 leaves the Cox model.
    learning_rate : float, default=0.05
    num_leaves : int, default=8
        The most leaves in a tree.
    n_periods : int, default=10
        Time is cut at quantiles of the event times, into at most so many periods. Hazards are
        proportional within each.
    cv : int or list of (train, test), default=4
        The inner folds, which keep subjects whole. They choose the penalties and the
        number of trees, and their models are averaged.
    random_state : int, RandomState or Generator, optional
        Seeds the folds and the trees.
    n_jobs : int, optional
        The threads that grow the trees, one for each fold at most. It changes no result.
    %(risks)s

    Attributes
    ----------
    feature_importances_ : array of shape (columns,)
        Each column's share of the gain in log-likelihood, of the Cox models and the trees of all
        causes together. All are 0 if nothing was learnt.
    %(risk_attributes)s

    References
    ----------
    Friedman, J. H. (2001). Greedy function approximation: a gradient boosting machine. Annals of
    Statistics, 29, 1189–1232.

    Ke, G., Meng, Q., Finley, T., Wang, T., Chen, W., Ma, W., Ye, Q. and Liu, T.-Y. (2017).
    LightGBM: a highly efficient gradient boosting decision tree. Advances in Neural Information
    Processing Systems, 30.

    Verweij, P. J. M. and van Houwelingen, H. C. (1993). Cross-validation in survival analysis.
    Statistics in Medicine, 12, 2305–2314.

    Examples
    --------
    >>> import skcr
    >>> mgus2 = skcr.datasets.load_mgus2()
    >>> X = mgus2.frame[["age", "sex", "hgb", "mspike"]]  # With text and missing values.
    >>> model = skcr.CauseSpecificBoosting(random_state=0).fit(X, mgus2.target)
    >>> model.predict_cumulative_incidence(X[:4], [5, 10]).shape
    (4, 3, 2)
    >>> X.columns[model.feature_importances_.argmax()]
    'age'
    """

    n_estimators: int = 1000
    learning_rate: float = 0.05
    num_leaves: int = 8
    n_periods: int = 10
    cv: Any = 4
    random_state: Any = None
    n_jobs: int | None = None
    cause: Any = None
    horizon: Any = None
    causes: Any = None

    _supports = Supports(entry=True, changes=True, table="raw")

    def _estimate(self, data: Data) -> Fit:
        require("lightgbm", "boost")
        for name, least in (("n_estimators", 0), ("num_leaves", 2), ("n_periods", 1)):
            check_count(name, getattr(self, name), least)
        check_number("learning_rate", self.learning_rate, 0.0, strict=True)
        effective_n_jobs(self.n_jobs)  # Raises for 0.
        fold, n_folds = _given_folds(self.cv, data)
        # All causes have one seed, so that their labels do not matter.
        seed = draw_seeds(generator(self.random_state), 1)[0] // 4

        events, (times, start, stop) = data.target, _risk_spans(data.target)
        edges, used = _period_edges(events, stop, self.n_periods), start < stop
        design, subject = data.rows.design[used], events.take(used).subject
        features = Features.of(design, subject_shares(events)[used], data.columns.levels)
        scaled, rows = features.scaled(design), np.arange(len(design))
        pattern, fits = pattern_hash(scaled), []
        folds = 0 * rows if fold is None else fold[used]
        for k in range(len(events.labels)):
            failed, weight = events.code[used] == k + 1, events.weight[used]
            given = Sample(
                rows, start[used], stop[used], failed, weight, folds, n_folds, len(times)
            )
            sample = Sample.of(given, pattern, subject, seed if fold is None else None)
            fits.append(_fit_cause(self, sample, edges, features, scaled, seed))

        predictors, jumps, gains = zip(*fits, strict=True)
        gain = np.sum(gains, axis=0)
        curves = BoostedCurves(features, predictors, times, np.array(jumps), edges)
        fit = Fit.of(data, curves).with_statistics(importances=divide(gain, gain.sum()))
        cut_rows = Diagnostic("cut_rows", details={"what": "the choice of inner folds"})
        return fit.with_diagnostics([cut_rows] * events.looks_cut)

    feature_importances_ = FromFit(lambda fit: fit.statistics["importances"].copy())

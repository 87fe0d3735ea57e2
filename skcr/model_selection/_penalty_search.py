"""Choose an estimator's penalty by cross-validation, along its path."""

from copy import deepcopy
from numbers import Integral
from time import perf_counter
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.stats import rankdata
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from skcr._common import Array, check_choice, check_count, listing, warn
from skcr._parallel import run
from skcr.data._splittable import splittable
from skcr.estimators._base import Estimator, supports_of
from skcr.estimators._paths import Path
from skcr.metrics._scorers import make_scorer
from skcr.model_selection._penalty_folds import Traced, Tracer, Training, last_step, weights_for
from skcr.model_selection._split import make_folds
from skcr.results._composition import predict_cumulative_incidence, predict_interval, unwrap
from skcr.results._refit import WholeFolds
from skcr.results._storage import restore_state, stored_state
from skcr.targets._labels import as_groups
from skcr.targets._read import warn_if_cut
from skcr.targets._units import read_any
from skcr.targets._vectors import as_numbers

# As in glmnet, the last penalty is this share of the first: with few columns, and with many.
_SPAN, _WIDE_SPAN = 1e-4, 1e-2
# No ridge penalty leaves no coefficient. glmnet starts as if the lasso had this share.
_RIDGE_START = 1e-3
# With less of the lasso than this, the grid still ends where it would with this much.
_RIDGE_END = 0.1
_SCORERS = ("integrated_brier", "auc", "concordance", "log_likelihood")


def _listed_alphas(alphas: Any) -> Array:
    values = as_numbers(alphas, "alphas") if np.ndim(alphas) == 1 else np.empty(0)
    if not (len(values) and (np.isfinite(values) & (values >= 0)).all()):
        raise ValueError(
            "alphas must be a whole number of penalties, or a list of finite ones of at least 0; "
            f"got {alphas!r}."
        )
    return np.unique(values)[::-1].astype(np.float64)


def _grid(path: Path, count: int) -> Array:
    steepest, (model, data) = path.steepest(), (path.problem.model, path.problem.data)
    if not steepest > 0:
        raise ValueError(
            "No penalty would change this model: it has no penalised column that varies and has "
            "any effect. Check X, covariates= and penalty_factor=."
        )
    target = data.target
    failed = target.observed if hasattr(target, "observed") else target.event.sum(axis=1)
    wide = data.rows.design.shape[1] * len(target.labels) >= np.sum(failed)
    last = steepest / max(model.l1_ratio, _RIDGE_END) * (_WIDE_SPAN if wide else _SPAN)
    return np.geomspace(steepest / (model.l1_ratio or _RIDGE_START), last, count)


def _results(name: str, alphas: Array, folds: list[Traced]) -> dict[str, Any]:
    """`cv_results_`, for the parameter `name`."""
    results: dict[str, Any] = {}
    for kind in ("fit_time", "score_time"):
        times = np.array([getattr(fold, kind) for fold in folds])
        results |= {f"mean_{kind}": times.mean(axis=0), f"std_{kind}": times.std(axis=0)}
    results |= {f"param_{each}": alphas.copy() for each in ("alpha", name)}
    results["params"] = [{name: alpha} for alpha in alphas.tolist()]
    scores = np.array([fold.values for fold in folds], dtype=np.float64)
    results |= {f"split{number}_test_score": own for number, own in enumerate(scores)}
    with np.errstate(invalid="ignore"):
        mean, spread = scores.mean(axis=0), scores.std(axis=0)
    rank = rankdata(-np.where(np.isnan(mean), -np.inf, mean), method="min").astype(np.int32)
    return results | {"mean_test_score": mean, "std_test_score": spread, "rank_test_score": rank}


def _choose(results: dict[str, Any], n_splits: int, rule: str) -> int:
    """Among equals, the strongest penalty."""
    mean, best = results["mean_test_score"], int(results["rank_test_score"].argmin())
    if not np.isfinite(mean[best]):
        raise ValueError(
            "No penalty has a finite score in every fold. Use fewer folds or another scoring."
        )
    if rule == "best":
        return best
    return int(
        (mean >= mean[best] - results["std_test_score"][best] / np.sqrt(n_splits - 1)).argmax()
    )


def _of_best(name: str) -> property:
    """An attribute of the chosen estimator."""
    return property(lambda search: getattr(unwrap(search)[0], name))


class PenaltySearchCV(MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """Choose `alpha` by cross-validation, with each fit started from the one before.

    It gives what ``GridSearchCV`` would over the same penalties and folds, in a small part of the
    time. With an L1 penalty, `CauseSpecificCox` and `FineGray` may have far more columns than
    rows. All causes have one `alpha`; to choose it for one cause, set the estimator's `cause`.

    Parameters
    ----------
    estimator : estimator with `alpha`, or a Pipeline that ends in one
        Set its `l1_ratio` to 1 for the lasso: the default, 0, is ridge, which drops no column.
        Transformers are fitted once in each fold, to its training rows.
    alphas : int or array-like, default=50
        The penalties, or their number. A number gives a falling logarithmic grid, from the smallest
        penalty that leaves no penalised coefficient down to 1e-4 times that, or 0.01 times if there
        are as many coefficients as events. Ridge has no such penalty, and starts, as in glmnet,
        where ``l1_ratio=0.001`` would. Below ``l1_ratio=0.1``, the grid ends where that one's does.
    cv : int, splitter or list of folds, default=5
        A number gives `CauseStratifiedKFold`, without shuffling. Subjects stay whole.
    scoring : scorer or str, optional
        One from `skcr.metrics.make_scorer` or its name there, or any function of (model, X, y) that
        is greater for a better model. By default the estimator's `score`.
    rule : {"best", "1se"}, default="best"
        "1se" takes the strongest penalty whose mean score is within one standard error of the best.
    n_jobs : int, optional
        Folds run in parallel. Results do not depend on it.
    progress : bool or "auto", default="auto"
        "auto" shows a bar in a terminal or a notebook, once the search has taken two seconds.

    Attributes
    ----------
    alphas_ : array of shape (alphas,)
        The distinct penalties, falling.
    alpha_ : float
        The chosen one.
    coef_path_ : array of shape (alphas, parts, columns)
        The ``coef_`` of a fit to all rows at each penalty.
    cv_results_ : dict of arrays of shape (alphas,)
        With the keys of ``GridSearchCV``'s.
    best_estimator_ : estimator or Pipeline
        Fitted to all rows with ``alpha_``. Predictions, `summary` and ``coef_`` are its own.
    best_index_, best_params_, best_score_, n_splits_, refit_time_
        As in ``GridSearchCV``. The score is too hopeful, since it chose the penalty: for an honest
        one, cross-validate the whole search.

    References
    ----------
    Simon, N., Friedman, J., Hastie, T. and Tibshirani, R. (2011). Regularization paths for Cox's
    proportional hazards model via coordinate descent. Journal of Statistical Software, 39(5), 1–13.

    Examples
    --------
    >>> import skcr
    >>> from skcr.model_selection import PenaltySearchCV
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> search = PenaltySearchCV(skcr.CauseSpecificCox(l1_ratio=1), alphas=10).fit(X, y)
    >>> search.coef_path_.shape
    (10, 2, 2)
    >>> bool(search.coef_path_[0].any())
    False
    """

    # With metadata routing, it takes whatever of these it is offered.
    __metadata_request__fit = {"sample_weight": True, "cluster": True, "groups": True}  # noqa: RUF012
    __metadata_request__score = {"sample_weight": True}  # noqa: RUF012

    def __init__(
        self,
        estimator: Any,
        *,
        alphas: Any = 50,
        cv: Any = 5,
        scoring: Any = None,
        rule: str = "best",
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> None:
        self.estimator = estimator
        self.alphas = alphas
        self.cv = cv
        self.scoring = scoring
        self.rule = rule
        self.n_jobs = n_jobs
        self.progress = progress

    def _scorer(self) -> Any:
        if isinstance(self.scoring, str):
            check_choice("scoring", self.scoring, _SCORERS)
            return make_scorer(self.scoring)
        if not (self.scoring is None or callable(self.scoring)):
            raise ValueError(
                "scoring must be one scorer, such as skcr.metrics.make_scorer('auc'); got "
                f"{self.scoring!r}. For several at once, use GridSearchCV."
            )
        return self.scoring

    def _read(self, X: Any, y: Any, groups: Any, per_row: dict[str, Any]) -> Training:
        prefix, last = last_step(self.estimator)
        if not (isinstance(last, Estimator) and supports_of(last).coefficients):
            raise ValueError(
                "PenaltySearchCV needs a skcr estimator that has alpha, or a Pipeline that ends "
                f"in one; got {last!r}. For any other model, use GridSearchCV."
            )
        params = {name: value for name, value in per_row.items() if value is not None}
        own = {}
        for name in ("sample_weight", "cluster"):
            if prefix and name in params and prefix + name in params:
                raise ValueError(f"fit was given both {name} and {prefix}{name}. Give one.")
            own[name] = params.pop(name if name in params else prefix + name, None)
        if unknown := [name for name in params if not prefix or name.startswith(prefix)]:
            raise TypeError(f"fit got {listing(unknown)}, which {type(last).__name__} cannot take.")
        target = read_any(y, own["sample_weight"])
        if groups is not None:
            groups = as_groups(groups, "groups", target.weight)
        elif own["cluster"] is not None:
            groups = as_groups(own["cluster"], "cluster", target.weight)
        if groups is None and not isinstance(self.cv, WholeFolds):
            warn_if_cut(target, "PenaltySearchCV")
        weight = None if own["sample_weight"] is None else np.asarray(own["sample_weight"], float)
        return Training(splittable(X, y), y, weight, own["cluster"], groups, params)

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        cluster: Any = None,
        groups: Any = None,
        **params: Any,
    ) -> Self:
        """Score every penalty in every fold, and fit the chosen one to all rows.

        Parameters
        ----------
        X : array or frame of shape (n, columns)
        y : target of shape (n,)
        sample_weight : array-like of shape (n,), optional
            For the final estimator's fits, and for the scores.
        cluster : array-like of shape (n,), optional
            For the final estimator's sandwich. Without `groups`, folds keep each cluster whole.
        groups : array-like of shape (n,), optional
            Folds keep each group whole.
        **params
            For the steps of a pipeline, as ``step__name``.

        Returns
        -------
        self
        """
        check_choice("rule", self.rule, ("best", "1se"))
        check_choice("progress", self.progress, ("auto", True, False))
        counted, scoring = isinstance(self.alphas, Integral), self._scorer()
        alphas = check_count("alphas", self.alphas, 1) if counted else _listed_alphas(self.alphas)
        per_row = params | {"sample_weight": sample_weight, "cluster": cluster}
        given = self._read(X, y, groups, per_row)
        folds = make_folds(self.cv, given.X, y, given.groups, None)
        if len(folds) < 1 + (self.rule == "1se"):
            raise ValueError(f"cv gives {len(folds)} folds, too few for rule={self.rule!r}.")
        best, whole = given.transformed(self.estimator)
        (prefix, last), path = last_step(best), whole.path(last_step(best)[1])
        grid = _grid(path, alphas) if isinstance(alphas, int) else alphas
        # A fold that lacks a rare cause still knows it, and gives it no risk.
        target, plain = path.problem.data.target, supports_of(last).target == "first events"
        settings = {"causes": list(target.labels)} if plain and last.causes is None else {}
        del path, target
        tracer = Tracer(self.estimator, given, last, whole, grid, scoring, settings)
        *scored, traced = run(tracer, [*folds, None], self.n_jobs, self.progress, "penalty paths")
        results = _results(f"{prefix}alpha", grid, scored)
        index = _choose(results, len(folds), self.rule)
        if (failed := ~np.array([each.converged for each in [*scored, traced]])).any():
            warn(
                f"{failed.sum()} of the search's {failed.size} fits did not converge, at alpha = "
                f"{listing(float(f'{a:.3g}') for a in grid[failed.any(axis=0)])}, so those scores "
                "and coefficients may be off. Raise max_iter, or give larger alphas.",
                ConvergenceWarning,
            )
        began = perf_counter()
        last.set_params(alpha=float(grid[index])).fit(whole.X, y, whole.weight, whole.cluster)
        self.best_estimator_, self.refit_time_ = best, perf_counter() - began
        self.alphas_, self.alpha_, self.coef_path_ = grid, float(grid[index]), traced.values
        self.cv_results_, self.n_splits_, self.best_index_ = results, len(folds), index
        self.best_params_ = dict(results["params"][index])
        self.best_score_ = float(results["mean_test_score"][index])
        return self

    def _best(self, X: Any = None) -> tuple[Any, Any]:
        check_is_fitted(self)
        return unwrap(self.best_estimator_, X)

    def predict(self, X: Any) -> Array:
        """The chosen model's `predict`: shape (n,)."""
        estimator, X = self._best(X)
        return estimator.predict(X)

    def predict_cumulative_incidence(self, X: Any, times: Any = None, after: Any = None) -> Array:
        """The chosen model's event-free probability and risks: shape (n, K + 1, T)."""
        return predict_cumulative_incidence(self, X, times, after)

    def predict_survival_function(self, X: Any, times: Any = None, after: Any = None) -> Array:
        """The chosen model's `predict_survival_function`."""
        estimator, X = self._best(X)
        return estimator.predict_survival_function(
            X, times, **{"after": after} if after is not None else {}
        )

    def predict_interval(
        self, X: Any, times: Any = None, level: float = 0.95, after: Any = None
    ) -> tuple[Array, Array]:
        """The chosen model's confidence limits, which ignore the shrinkage and the search."""
        return predict_interval(self, X, times, level, after)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The chosen model's score by `scoring`, or else its own."""
        check_is_fitted(self)
        if (scoring := self._scorer()) is not None:
            return float(scoring(self.best_estimator_, X, y, **weights_for(scoring, sample_weight)))
        estimator, X = self._best(X)
        return estimator.score(X, y, sample_weight)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The chosen model's table of parameters."""
        return self._best()[0].summary(level)

    coef_, coef_names_, causes_ = map(_of_best, ("coef_", "coef_names_", "causes_"))
    times_, diagnostics_ = map(_of_best, ("times_", "diagnostics_"))
    n_features_in_ = property(lambda self: self.best_estimator_.n_features_in_)
    feature_names_in_ = property(lambda self: self.best_estimator_.feature_names_in_)

    def __sklearn_is_fitted__(self) -> bool:
        return "best_estimator_" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True
        tags.input_tags = deepcopy(get_tags(self.estimator).input_tags)
        return tags

    __getstate__, __setstate__ = stored_state, restore_state

"""Fitters in lifelines' style that delegate to the estimators."""

from typing import Any, Self

import numpy as np
import pandas as pd

from skcr.estimators._base import supports_of
from skcr.estimators._clayton import ClaytonJointCR
from skcr.estimators._cox import CauseSpecificCox
from skcr.estimators._fine_gray import FineGray
from skcr.estimators._gompertz_cif import GompertzCIF
from skcr.estimators._plackett_dale import PlackettDale
from skcr.estimators._shen_thall import ShenThallMultistate
from skcr.lifelines._checks import Checks
from skcr.targets._build import make_multistate_target, make_multivariate_target
from skcr.targets._labels import as_list


def _either(name: str, value: Any, other_name: str, other: Any) -> Any:
    if value is not None and other is not None:
        raise ValueError(f"{other_name} is another name for {name}. Give only one of them.")
    return other if value is None else value


class _RisksFitter(Checks):
    def fit(
        self,
        df: pd.DataFrame,
        duration_col: Any = None,
        event_col: Any = None,
        *,
        formula: str | None = None,
        weights_col: Any = None,
        entry_col: Any = None,
        cluster_col: Any = None,
        id_col: Any = None,
        censored: Any = 0,
        robust: bool = False,
        strata: Any = None,
        start_col: Any = None,
        stop_col: Any = None,
        **more: Any,
    ) -> Self:
        """Fit the estimator to a frame, which stays as it is.

        Parameters
        ----------
        df : DataFrame
        duration_col, event_col : column names
            The event column holds the causes' labels, and `censored`. Without one, every row
            has an event.
        formula : str, optional
            For formulaic, such as ``"age * C(sex) + bs(size, df=4)"``. By default every column
            that has no other part to play is a covariate.
        weights_col, entry_col, cluster_col : column names, optional
        id_col : column name, optional
            The subject of each row, where subjects have several spells (entry, duration].
        censored : label or list of labels, default=0
        robust : bool, default=False
        strata : column name or list of them, optional
            For Cox and Fine–Gray.
        start_col, stop_col : column names, optional
            The names that lifelines' time-varying fitter has for `entry_col` and `duration_col`.
        **more
            `timeline`, the default times of predictions; and `show_progress`.

        Returns
        -------
        self
        """
        if (duration_col := _either("duration_col", duration_col, "stop_col", stop_col)) is None:
            raise TypeError("fit needs duration_col, the name of the column of times.")
        columns = {"time": duration_col, "event": event_col, "subject": id_col}
        columns["entry"] = _either("entry_col", entry_col, "start_col", start_col)
        more |= {"weights_col": weights_col, "cluster_col": cluster_col, "id_col": id_col}
        more |= {"formula": formula, "robust": robust, "strata": strata}
        return self._fit(df, columns, {"censored": censored}, **more)

    def predict_cumulative_incidence(
        self, df: Any, times: Any = None, cause: Any = None, conditional_after: Any = None
    ) -> pd.DataFrame:
        """The risk of `cause`, by default the estimator's: times down the rows, subjects across.

        `conditional_after` is a time, or one for each row, at which the subject is known to be
        event-free. As in lifelines, `times` then count from it.
        """
        return self._probability(df, times, self._model.position(cause) + 1, conditional_after)

    def predict_survival_function(
        self, df: Any, times: Any = None, conditional_after: Any = None
    ) -> pd.DataFrame:
        """The event-free probability, in the shape of `predict_cumulative_incidence`."""
        return self._probability(df, times, 0, conditional_after)

    def predict_interval(
        self,
        df: Any,
        times: Any = None,
        cause: Any = None,
        conditional_after: Any = None,
        level: float | None = None,
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Limits (lower, upper) for `predict_cumulative_incidence`, at `level` or 1 − `alpha`."""
        return self._limits(df, times, self._model.position(cause) + 1, conditional_after, level)


class GompertzCIFFitter(_RisksFitter):
    """`GompertzCIF` on a frame. The fitted estimator is ``estimator_``.

    Parameters
    ----------
    alpha : float, default=0.05
        As in lifelines, intervals have the level 1 − alpha.
    penalizer, l1_ratio : float, default=0
        The estimator's `alpha` and `l1_ratio`. `penalizer` may be a number for each covariate.
    **parameters
        Its other parameters, such as `baseline`, `method` or `cause`; and lifelines' `label`.
        Where one names a column, that stands for the formula's terms of it.

    Examples
    --------
    >>> import skcr
    >>> from skcr.lifelines import GompertzCIFFitter
    >>> df = skcr.datasets.load_melanoma().frame
    >>> fitter = GompertzCIFFitter().fit(df, "time", "status", formula="age + ulcer", censored=2)
    >>> fitter.predict_cumulative_incidence(df[:3], [365, 1825], cause=1).shape
    (2, 3)
    """

    _estimator = GompertzCIF


class ClaytonJointCRFitter(_RisksFitter):
    """`ClaytonJointCR` on a frame. It takes the arguments of `GompertzCIFFitter`.

    Examples
    --------
    >>> import skcr
    >>> from skcr.lifelines import ClaytonJointCRFitter
    >>> df = skcr.datasets.load_melanoma().frame
    >>> fitter = ClaytonJointCRFitter(association=2)
    >>> fitter = fitter.fit(df, "time", "status", formula="ulcer", censored=2)
    >>> fitter.predict_cumulative_incidence(df[:1], 1825, cause=1).round(2).to_numpy()
    array([[0.36]])
    """

    _estimator = ClaytonJointCR


class CauseSpecificCoxFitter(_RisksFitter):
    """`CauseSpecificCox` on a frame. It takes the arguments of `GompertzCIFFitter`.

    Examples
    --------
    >>> import skcr
    >>> from skcr.lifelines import CauseSpecificCoxFitter
    >>> df = skcr.datasets.load_melanoma().frame
    >>> fitter = CauseSpecificCoxFitter().fit(df, "time", "status", formula="ulcer", censored=2)
    >>> round(float(fitter.hazard_ratios_[1, "ulcer"]), 2)
    4.36
    """

    _estimator = CauseSpecificCox


class FineGrayFitter(_RisksFitter):
    """`FineGray` on a frame. It takes the arguments of `GompertzCIFFitter`.

    Examples
    --------
    >>> import skcr
    >>> from skcr.lifelines import FineGrayFitter
    >>> df = skcr.datasets.load_melanoma().frame
    >>> fitter = FineGrayFitter().fit(df, "time", "status", formula="ulcer", censored=2)
    >>> round(float(fitter.hazard_ratios_[1, "ulcer"]), 2)
    4.11
    """

    _estimator = FineGray


class ShenThallMultistateFitter(_RisksFitter):
    """`ShenThallMultistate` on a frame. It takes the arguments of `GompertzCIFFitter`.

    Examples
    --------
    >>> import skcr
    >>> from skcr.lifelines import ShenThallMultistateFitter
    >>> df = skcr.datasets.load_colon().frame
    >>> deaths = {"death_col": "death", "death_time_col": "death_time"}
    >>> fitter = ShenThallMultistateFitter(link="cloglog")
    >>> fitter = fitter.fit(df, "relapse_time", "relapse", formula="rx", **deaths)
    >>> fitter.predict_cumulative_incidence(df[:1], 1825, cause=1).round(2).to_numpy()
    array([[0.35]])
    """

    _estimator, _builder = ShenThallMultistate, staticmethod(make_multistate_target)

    def fit(  # type: ignore[override]
        self,
        df: pd.DataFrame,
        duration_col: Any,
        event_col: Any,
        *,
        death_col: Any,
        death_time_col: Any,
        formula: str | None = None,
        weights_col: Any = None,
        entry_col: Any = None,
        cluster_col: Any = None,
        id_col: Any = None,
        censored: Any = 0,
        robust: bool = False,
        **more: Any,
    ) -> Self:
        """As `GompertzCIFFitter.fit`, with the first two columns for the non-fatal event.

        `death_col` is 1 for a death, and `death_time_col` the time of death or last contact.
        """
        supports_of(self._estimator).check(self, entry=entry_col is not None)
        columns = {"time": duration_col, "event": event_col}
        columns |= {"death": death_col, "death_time": death_time_col}
        more |= {"weights_col": weights_col, "cluster_col": cluster_col, "id_col": id_col}
        return self._fit(
            df, columns, {"censored": censored}, formula=formula, robust=robust, **more
        )

    def predict_overall_survival(self, df: Any, times: Any = None) -> pd.DataFrame:
        """The chance of being alive: times down the rows, subjects across."""
        (X, names), times = self._subjects(df), self._default_times(times, None)
        return pd.DataFrame(self.estimator_.predict_overall_survival(X, times).T, times, names)


class PlackettDaleFitter(Checks):
    """`PlackettDale` on a frame. It takes the arguments of `GompertzCIFFitter`.

    Where a method takes `cause`, that is an outcome.

    Examples
    --------
    >>> import skcr
    >>> from skcr.lifelines import PlackettDaleFitter
    >>> df = skcr.datasets.load_diabetic().frame
    >>> times, events = ["time_treated", "time_control"], ["status_treated", "status_control"]
    >>> fitter = PlackettDaleFitter().fit(df, times, events, formula="age")
    >>> fitter.estimator_.association_summary()["kendall_tau"].round(2).tolist()
    [0.26]
    """

    _estimator, _builder = PlackettDale, staticmethod(make_multivariate_target)

    def fit(
        self,
        df: pd.DataFrame,
        duration_col: Any,
        event_col: Any,
        *,
        names: Any = None,
        formula: str | None = None,
        weights_col: Any = None,
        entry_col: Any = None,
        cluster_col: Any = None,
        id_col: Any = None,
        robust: bool = False,
        **more: Any,
    ) -> Self:
        """As `GompertzCIFFitter.fit`, with a list of duration columns and a list of event columns.

        The outcomes are called `names`, by default after the duration columns.
        """
        supports_of(self._estimator).check(self, entry=entry_col is not None)
        columns = {"time": as_list(duration_col), "event": as_list(event_col)}
        more |= {"weights_col": weights_col, "cluster_col": cluster_col, "id_col": id_col}
        return self._fit(df, columns, {"names": names}, formula=formula, robust=robust, **more)

    def predict_survival_function(
        self, df: Any, times: Any = None, outcome: Any = None, conditional_after: Any = None
    ) -> pd.DataFrame:
        """The survival of `outcome`, by default the estimator's: times down, subjects across.

        `times` count from `conditional_after`, at which that outcome is known not to have happened.
        """
        position = self._model.position(outcome)
        if conditional_after is None:
            return self._probability(df, times, position, None)
        return np.exp(-self.predict_cumulative_hazard(df, times, conditional_after, outcome))

    def predict_interval(
        self, df: Any, times: Any = None, outcome: Any = None, level: float | None = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The limits (lower, upper) of `predict_survival_function`; by default at 1 − `alpha`."""
        return self._limits(df, times, self._model.position(outcome), None, level)

    def predict_cumulative_incidence(self, df: Any, times: Any = None, cause: Any = None) -> Any:
        """Always an error: the outcomes do not compete."""
        return self._model.estimator.predict_cumulative_incidence(df)

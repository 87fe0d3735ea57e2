"""An estimator's constructor, from its fields, and the shared parts of its docstring."""

from dataclasses import dataclass
from textwrap import indent
from typing import TypeVar, dataclass_transform

_Class = TypeVar("_Class", bound=type)

_TEXTS = {
    "risks": """\
cause : label, optional
    The cause that `predict` and `score` are about. By default `predict` takes the first, and
    `score` the mean over all. Every cause is fitted in any case.
horizon : float, optional
    The time of `predict`, and the end of `score`. By default the median training event time for
    `predict`, and the 90% quantile of the scored event times for `score`.
causes : list of labels, optional
    Fixes the causes, so that one without training events keeps its slice, at zero.
    The slices follow `causes_`, which is sorted, whatever the order here.""",
    "regression": """\
alpha : float, default=0
    The strength of the elastic net, on the coefficients of columns scaled to unit variance.
l1_ratio : float, default=0
    The lasso's share of the penalty: 0 is ridge, and 1 is lasso.
penalty_factor : dict or array-like, optional
    What `alpha` is multiplied by for each column: ``{"age": 0}`` leaves age unpenalised. Columns
    that a dict does not name have 1. The factors are not rescaled.
covariates : dict, optional
    From a part of the model to the columns that it uses. Other parts use all.
robust : bool, default=False
    Read weights as sampling weights, and give the sandwich covariance.
max_iter : int, default=200
    The most Newton steps from one start.
tol : float, default=1e-8
    The Newton decrement, per unit of weight, at which a fit has converged.""",
    "margins": """\
baseline : str or dict
    "exponential", "weibull", "gompertz", "gompertz3", "gompertz4" or "spline", for all parts or by
    part.
knots : int, list of times or dict, default=3
    A spline's number of interior knots, which go to quantiles of the part's event times; or the
    times of all its knots, with the two of the boundary. For all parts or by part.
link : str, float or dict
    "cloglog" (c = 0), "logit" (c = 1), a number c >= 0 or "estimate", for all parts or by part.""",
    "strata": """\
strata : column or list of columns, optional
    Columns of `X`, by name or position, whose combinations each have their own baseline.""",
    "risk_attributes": """\
causes_ : array of shape (K,)
    The sorted causes. Slice k of a prediction belongs to ``causes_[k - 1]``.
times_ : array
    The default times of predictions: at most 100.
horizon_ : float
    The time of `predict`.
diagnostics_ : DataFrame
    What to beware of in this fit.""",
    "regression_attributes": """\
coef_, coef_se_ : arrays of shape (parts, columns)
    In the units of `X`. A column that a part does not use has 0 and NaN.
coef_names_ : array of shape (columns,)
    The columns of `X`, with a category expanded to ``name_level``.
converged_ : bool
n_iter_ : int""",
    "criteria": """\
log_likelihood_, aic_, bic_ : float""",
}


@dataclass_transform(kw_only_default=True, eq_default=False)
def estimator(cls: _Class) -> _Class:
    """Give a class a constructor that stores its fields, and the shared text for each line
    `%(name)s` of its docstring.
    """
    lines = (cls.__doc__ or "").split("\n")
    for number, line in enumerate(lines):
        name = line.strip()
        if name.startswith("%("):
            lines[number] = indent(_TEXTS[name[2:-2]], line[: line.index("%")])
    cls.__doc__ = "\n".join(lines)
    dataclass(cls, kw_only=True, eq=False, repr=False, match_args=False)
    return cls

"""Dependent competing risks: latent times joined by a Clayton copula."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skcr._common import Array, check_number, listing
from skcr.base._association import TERM, association_row, association_table, is_estimated
from skcr.base._docs import documented
from skcr.base._estimator import Training
from skcr.base._parametric import Association, Piece, Problem
from skcr.base._parametric_risks import ParametricRisks
from skcr.distributions._clayton import joint_cumulative, kendall_tau, spearman_rho
from skcr.distributions._jet import Value, fused, log, total, value_of
from skcr.distributions._parameters import Shape, Term
from skcr.distributions._special import HUGE
from skcr.fitting._layout import Laws
from skcr.fitting._likelihood import Contribution, Edge
from skcr.fitting._profile import profile_is_flat
from skcr.fitting._search import Search
from skcr.targets._labels import as_list
from skcr.targets._records import Events

_PART = "copula"
_LARGEST = 1e4
# Kendall's τ is 0.98 here. Beyond it the latent times are in effect one.
_RUN_OFF = 100.0
# The standard error of log(1 + λ) up to which the other terms' intervals cover in simulation.
_PRECISE = 0.15


def _row(laws: Laws, log_t: Array, failed: Array, threshold: float) -> Value:
    """Censored: S_J. Cause k: f_k (S_J / S_k)^λ. Both: λ f_1 f_2 (S_1 S_2)^(−λ) S_J^(2λ − 1).

    With m events, each is Π (h_k S_k^(1−λ)) · S_J^(1 + m(λ − 1)), and for m = 2 a further λ.
    """
    rates, n_events = [margin.rates(log_t) for margin in laws.margins()], failed.sum(axis=0)

    @fused
    def copula(association: Value, *cumulative: Value) -> Value:
        joint = joint_cumulative(association, cumulative, threshold)
        joint = joint if threshold else np.minimum(joint, HUGE)
        own = total(each * flag for each, flag in zip(cumulative, failed, strict=True))
        row = (association - 1.0) * own + ((1.0 - association) * n_events - 1.0) * joint
        return row + log(association) * (n_events > 1) if n_events.max() > 1 else row

    hazards = total(rate.log_hazard * flag for rate, flag in zip(rates, failed, strict=True))
    return hazards + copula(laws.association(), *(rate.cumulative for rate in rates))


def _at_entry(laws: Laws, log_t: Array, threshold: float) -> Value:
    return joint_cumulative(laws.association(), laws.cumulative(log_t), threshold)


def _in_bracket(laws: Laws, log_t: Array) -> list[Value]:
    """−log S_k^(1−λ). For λ < 1, the bracket of S_J is what these leave of 1."""
    return [(1.0 - laws.association()) * each for each in laws.cumulative(log_t)]


@documented
class ClaytonJointCR(ParametricRisks):
    """Dependent competing risks: a latent time for each cause, joined by a Clayton copula (Haile).

    S_J(t) = (Σ S_k(t)^(1−λ) − (K − 1))^(1/(1−λ)). λ = 1 is independence, and with two causes
    λ = 0 is `GompertzCIF`. Only the parametric form and the covariates identify λ: read the notes
    in `association_summary`, and look at `profile_association`. The parts are the causes, and
    "copula" for λ.

    Parameters
    ----------
    %(margins)s
    association : "estimate" or float, default="estimate"
        λ, from (K − 2)/(K − 1) to 10,000.
    both : label, optional
        With two causes, the label of rows that have both at one instant. It is not a cause.
    %(risks)s
    %(regression)s

    Attributes
    ----------
    association_ : float
    %(risk_attributes)s
    %(regression_attributes)s
    %(criteria)s

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> round(skcr.ClaytonJointCR().fit(X, y).association_, 2)
    2.31
    """

    def __init__(
        self,
        *,
        baseline: Any = "gompertz",
        link: Any = "cloglog",
        association: Any = "estimate",
        both: Any = None,
        cause: Any = None,
        horizon: Any = None,
        causes: Any = None,
        alpha: float = 0.0,
        l1_ratio: float = 0.0,
        covariates: dict[Any, Any] | None = None,
        robust: bool = False,
        max_iter: int = 200,
        tol: float = 1e-8,
    ) -> None:
        self.baseline = baseline
        self.link = link
        self.association = association
        self.both = both
        self.cause = cause
        self.horizon = horizon
        self.causes = causes
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.covariates = covariates
        self.robust = robust
        self.max_iter = max_iter
        self.tol = tol

    def _training_target(self, y: Any, sample_weight: Any) -> tuple[Events, Array]:
        events, kept = super()._training_target(y, sample_weight)
        if self.both is not None and len(events.labels) != 2:
            raise ValueError(
                f"both={self.both!r} needs exactly two other causes, but y has "
                f"[{listing(events.labels)}]. Check the label, or list the two in causes=."
            )
        return events, kept

    def _associations(self, target: Events) -> list[Association]:
        n_causes = int(target.present().sum())
        lowest = max(0.0, (n_causes - 2) / max(n_causes - 1, 1))
        if target.both is not None and target.both.any():
            lowest = 1e-6  # At λ = 0 simultaneous events cannot happen.
        shape = Shape(
            "association",
            start=1.0,
            lower=lowest,
            upper=_LARGEST,
            endless=(_LARGEST,),
            nested=(1.0,) if lowest else (1.0, 0.0),
            restarts=({"association": 5.0}, {"association": 50.0}),
        )
        fixed = None
        if not is_estimated(self.association):
            fixed = check_number(
                f"association, with {n_causes} causes,", self.association, lowest, _LARGEST
            )
        held = "only one cause has events: held at independence" * (n_causes < 2)
        term = Term(TERM, 1.0, "log1p", lower=lowest)
        return [Association(_PART, shape, term, lambda value: value, fixed, held)]

    def _pieces(self, target: Events) -> list[Piece]:
        data, rows = {"log_t": self._event_log_time(target)}, target.observed | (target.time > 0)
        failed = np.array([target.cases(label) for label in target.labels], dtype=np.float64)
        terms = [Contribution(_row, rows, data | {"failed": failed}, continues=True)]
        edge = Edge(
            _in_bracket,
            rows & ~target.observed,
            target.observed,
            data,
            applies=lambda laws: value_of(laws.association()) < 1.0,
            all_logged=lambda laws: value_of(laws.association()) > 0.0,
        )
        if target.entry is not None:
            edge = edge.with_entry(target.entry)
            terms.append(Contribution(_at_entry, target.entry > 0, edge.entry_data, continues=True))
        return [Piece(list(range(len(failed))), [0], terms, edge)]

    def _fit(self, data: Training, hint: Array | None = None) -> None:
        problem, slot = self._set_up(data), -1
        (piece,) = self._pieces(data.target)
        search = self._search(problem, piece)
        search.moves["association", 0.0] = partial(self._toward_direct, problem)
        if not problem.space.free[slot] and problem.start[slot] != 1.0:
            independent = replace(problem, start=np.append(problem.start[:slot], 1.0))
            hints = [self._search(independent, piece).best().x, *([] if hint is None else [hint])]
            search.hints = [np.where(problem.space.free, x, problem.start) for x in hints]
        self._finish(problem, self._combine(problem, [search]))
        self.association_ = float(self._fitted.x[slot])
        row = association_row(self._estimates)
        if row is not None and self._estimates.estimated[row]:
            self._judge_association(search, row)

    def _toward_direct(self, problem: Problem, x: Array) -> Array:
        """From independence toward λ = 0, where each hazard falls as exp(−the others' H)."""
        layout, moved = self._layout, x.copy()
        rates = np.exp(x[layout.starts[:-1]]) / layout.units
        for k, others in enumerate((rates.sum() - rates) * layout.units):
            moved[layout.starts[k]] -= others / 2
            moved[[s for s in layout.shape_slots(k) if problem.shapes[s].rate]] -= 1.5 * others
        return np.where(problem.space.free, moved, x)

    def _judge_association(self, search: Search, row: int) -> None:
        """Withdraw λ's interval if it cannot be trusted, and say what that means for the rest."""
        estimates, slot = self._estimates, len(self._fitted.x) - 1
        if np.isfinite(estimates.se()[row]):
            advice = "; see profile_association"
            if self.association_ > _RUN_OFF:
                estimates.distrust(row, "runs off toward perfect dependence: no interval" + advice)
            elif profile_is_flat(search, slot, self._fitted.inverse_information):
                note = "weakly identified: the profile likelihood is flat, so no interval"
                estimates.distrust(row, note + advice)
        if not estimates.se()[row] <= _PRECISE * (1.0 + self.association_):
            for notes in estimates.notes[:row]:
                notes.append("the association is imprecise, so this interval may be too narrow")

    def _first_event(self, laws: Laws, log_t: Array) -> tuple[Array, list[Array]]:
        association, rates = laws.association(), [each.rates(log_t) for each in laws.margins()]
        # Past this a margin's survival is 0 in any case, and differences of Λ would be noise.
        cumulative = [np.minimum(rate.cumulative, 1e6) for rate in rates]
        joint = joint_cumulative(association, cumulative)
        alive = joint < 700.0
        densities = [
            np.where(alive, rate.log_hazard - own + association * (own - joint), -np.inf)
            for rate, own in zip(rates, cumulative, strict=True)
        ]
        return np.exp(-joint), densities

    def association_summary(self, level: float = 0.95) -> pd.DataFrame:
        """λ, Kendall's τ and Spearman's ρ with intervals, and the Wald test of independence.

        There is no interval where λ runs off or its profile likelihood is flat: see ``note``.
        """
        return association_table(self, [_PART], kendall_tau, spearman_rho, level)

    def predict_marginal_survival(self, X: Any, times: Any = None) -> Array:
        """The survival of each latent time, as if the other causes were gone: shape (n, K, T)."""
        return self._by_cause(X, times, lambda laws, t: [np.exp(-v) for v in laws.cumulative(t)])

    def predict_cure_fraction(self, X: Any) -> Array:
        """The chance that events never happen: shape (n, K + 1).

        Column 0 is the chance of no event at all, and column k is 1 − F_k(∞). For the cured
        fraction of a latent time, use ``predict_marginal_survival(X, np.inf)``.
        """
        return self._cure_fraction(X)

    def profile_association(
        self, X: Any, y: Any, values: Any, sample_weight: Any = None
    ) -> pd.Series:
        """The highest log-likelihood at each fixed λ.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.
        values : array-like of floats

        Returns
        -------
        Series indexed by λ
            A 95% interval is where it lies within 1.92 of its maximum.
        """
        self._rows(X)
        profile = {}
        for value in as_list(values):
            fixed = self._unfitted().set_params(association=check_number("values", value, 0.0))
            with np.errstate(all="ignore"):
                data = fixed._prepare(X, y, sample_weight, None)
                same = np.array_equal(fixed.causes_, self.causes_)
                fixed._fit(data, self._fitted.x if same else None)
            profile[value] = fixed.log_likelihood_
        index = pd.Index(as_list(values), dtype=float, name="association")
        return pd.Series(
            [profile[value] for value in as_list(values)], index, name="log_likelihood"
        )

"""The coefficients and the scores along a penalty search."""

from typing import Any, Self

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skcr._common import Array, check_count
from skcr.plotting._axes import add_legend, grow_figure, make_room, panel_axes, wrapped
from skcr.plotting._curves import colour
from skcr.results._composition import fitted

# Inches of a panel, and the characters in a line of a column's name.
_PANEL, _NAME_WIDTH = (3.4, 2.7), 28
_DASHES = ("-", "--", "-.")


def _search_in(model: Any) -> Any:
    while isinstance(model, Pipeline | FrozenEstimator):
        model = model[-1] if isinstance(model, Pipeline) else model.estimator
    if type(model).__name__ == "PenaltySearchCV":
        check_is_fitted(model)
    if not hasattr(model, "coef_path_"):
        raise ValueError(
            f"This plot needs a fitted PenaltySearchCV, and got {type(model).__name__}. Wrap the "
            "estimator in skcr.model_selection.PenaltySearchCV, and fit that."
        )
    return model


class PenaltyPathDisplay:
    """The cross-validated score of each penalty, and each part's coefficients along the path.

    Make one with `from_estimator`.

    Examples
    --------
    >>> import skcr
    >>> from skcr.plotting import PenaltyPathDisplay
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> search = skcr.model_selection.PenaltySearchCV(skcr.FineGray(l1_ratio=1), alphas=10)
    >>> len(PenaltyPathDisplay.from_estimator(search.fit(X, y)).axes_)
    3
    """

    def __init__(self, search: Any, n_labels: int, standardised: bool) -> None:
        fit, results = fitted(search)[0].fit, search.cv_results_
        self._alphas, self._chosen, self._n_labels = search.alphas_, search.best_index_, n_labels
        self._mean, self._names = results["mean_test_score"], fit.columns.expanded()[0]
        self._error = results["std_test_score"] / np.sqrt(max(search.n_splits_ - 1, 1))
        self._parts, self._standardised = fit.regression().parts, standardised
        self._kind = "Cause " if fitted(search)[0].supports.target == "first events" else ""
        spread = np.zeros(len(self._names))
        spread[fit.columns.in_design()] = np.nan_to_num(fit.columns.scale, posinf=0.0)
        self._path, self._spread = search.coef_path_, spread

    @classmethod
    def from_estimator(
        cls, search: Any, *, n_labels: int = 6, standardised: bool = True, ax: Any = None
    ) -> Self:
        """Plot a search. The penalty weakens from left to right, and a line marks the chosen one.

        Parameters
        ----------
        search : fitted `PenaltySearchCV`, or a pipeline that ends in one
        n_labels : int, default=6
            The number of columns that each part names: the largest at the chosen penalty, and then
            the next to enter. Others are grey.
        standardised : bool, default=True
            Show effects per standard deviation, as the penalty sees them, and not as in `coef_`.
        ax : list of axes, optional
            One for the scores, and then one for each part.
        """
        return cls(_search_in(search), check_count("n_labels", n_labels, 0), standardised).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on new axes, and set ``axes_``, ``ax_``, ``figure_`` and ``lines_``.

        ``lines_`` has the mean scores, and then each part's columns that are ever not 0.
        """
        axes = panel_axes(ax, 1 + len(self._parts), _PANEL)
        self.axes_, self.ax_, self.figure_ = np.array(axes, dtype=object), axes[0], axes[0].figure
        self.lines_: list[Any] = []
        for own in axes:
            self._frame(own)
        self._draw_scores(axes[0])
        for own, part, path in zip(axes[1:], self._parts, self._path.swapaxes(0, 1), strict=True):
            self._draw_part(own, f"{self._kind}{part}", path)
        if ax is None:
            grow_figure(axes, _PANEL)
        else:
            make_room(axes)
        return self

    def _frame(self, ax: Any) -> None:
        positive = self._alphas[self._alphas > 0]
        if len(positive) == len(self._alphas):
            ax.set_xscale("log")
        elif len(positive):
            ax.set_xscale("symlog", linthresh=positive.min(), linscale=0.5)
        ax.axvline(self._alphas[self._chosen], color="black", linewidth=0.9, linestyle=":")
        ax.xaxis.set_inverted(True)
        ax.set_xlabel("alpha")

    def _draw_scores(self, ax: Any) -> None:
        mean, error = (
            np.where(np.isfinite(self._mean), v, np.nan) for v in (self._mean, self._error)
        )
        ax.fill_between(self._alphas, mean - error, mean + error, color=colour(0), alpha=0.2, lw=0)
        self.lines_ += ax.plot(self._alphas, mean, ".-", color=colour(0), markersize=4)
        ax.set_ylabel("Mean score ± one standard error")
        ax.set_title(f"Chosen: alpha = {self._alphas[self._chosen]:.3g}", fontsize="medium")

    def _draw_part(self, ax: Any, title: str, path: Array) -> None:
        """`path` has the shape (alphas, columns)."""
        sizes, used = np.abs(path * self._spread), np.flatnonzero(path.any(axis=0))
        entry = (sizes[:, used] > 0).argmax(axis=0)
        ranked = used[np.lexsort((-sizes[-1, used], entry, -sizes[self._chosen, used]))]
        rank = dict(zip(ranked[: self._n_labels].tolist(), range(self._n_labels), strict=False))
        shown, entries = path * self._spread if self._standardised else path, {}
        lines = ax.plot(self._alphas, shown[:, used], color="0.8", linewidth=0.6, zorder=1)
        for column, line in zip(used.tolist(), lines, strict=False):
            if (number := rank.get(column)) is not None:
                dashes = _DASHES[number % len(_DASHES)]
                line.set(color=colour(number), linestyle=dashes, linewidth=1.6, zorder=2)
                entries[number] = line, wrapped(self._names[column], _NAME_WIDTH)
        self.lines_ += lines
        ax.axhline(0.0, color=colour(-1), linewidth=0.6)
        ax.set_ylabel("Coefficient" + " per standard deviation" * self._standardised)
        kept = f"{np.count_nonzero(path[self._chosen])} of {path.shape[1]} columns kept"
        ax.set_title(f"{title}: {kept}", fontsize="medium", parse_math=False)
        add_legend(ax, [entries[number] for number in sorted(entries)])

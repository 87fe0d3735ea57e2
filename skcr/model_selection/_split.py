"""Folds that balance the causes."""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from skcr._common import Array, check_choice, check_count, generator, muted
from skcr.data._splittable import splittable
from skcr.results._refit import WholeFolds
from skcr.targets._read import warn_if_cut
from skcr.targets._units import Fold, Units, read_any, split_subjects


class CauseStratifiedKFold(BaseCrossValidator):
    """K folds with the same mix of causes and censoring.

    For a multistate target it balances deaths too, and for a multivariate one the patterns of
    events. A subject stays in one fold, and counts by its outcome at the end. If `split` is given
    `groups`, each group stays in one fold too.

    Parameters
    ----------
    n_splits : int, default=5
    shuffle : bool, default=False
        Without it, the subjects of each cause are dealt to the folds in turn.
    random_state : int or RandomState, optional

    Examples
    --------
    >>> from skcr import make_target
    >>> from skcr.model_selection import CauseStratifiedKFold
    >>> y = make_target(time=[1, 2, 3, 4], event=[1, 1, 2, 2])
    >>> [test.tolist() for _, test in CauseStratifiedKFold(2).split(None, y)]
    [[0, 2], [1, 3]]
    """

    __metadata_request__split = {"groups": True}  # noqa: RUF012

    def __init__(self, n_splits: int = 5, shuffle: bool = False, random_state: Any = None) -> None:
        check_choice("shuffle", shuffle, (True, False))
        if random_state is not None and not shuffle:
            raise ValueError("random_state has no effect without shuffling. Set shuffle=True.")
        self.n_splits = check_count("n_splits", n_splits, 2)
        self.shuffle = shuffle
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of folds."""
        return self.n_splits

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Array, Array]]:
        """Yield the positions of the training rows and of the test rows of each fold."""
        target = read_any(y)
        splittable(X, target)  # It checks the lengths.
        subjects = Units.of_subjects(target)
        kinds = target.kinds()[subjects.last]
        group = None if groups is None else subjects.group_of_each(groups, "groups")
        if group is None:
            warn_if_cut(target, "CauseStratifiedKFold")
        n_units = len(kinds) if group is None else int(group.max()) + 1
        if n_units < self.n_splits:
            raise ValueError(
                f"n_splits={self.n_splits} needs as many rows, subjects or groups; got {n_units}."
            )
        random = generator(self.random_state) if self.shuffle else None
        fold = self._deal(kinds, random) if group is None else self._by_group(kinds, group, random)
        fold = fold[subjects.number]
        for number in range(self.n_splits):
            yield np.flatnonzero(fold != number), np.flatnonzero(fold == number)

    def _deal(self, kinds: Array, random: Any) -> Array:
        order = np.arange(len(kinds)) if random is None else random.permutation(len(kinds))
        fold = np.empty(len(kinds), dtype=np.intp)
        fold[order[np.argsort(kinds[order], kind="stable")]] = np.arange(len(kinds)) % self.n_splits
        return fold

    def _by_group(self, kinds: Array, group: Array, random: Any) -> Array:
        """Deal whole groups, sorted by their rarest kind of row and then by size."""
        kinds = np.unique(kinds, return_inverse=True)[1]
        rarity = np.argsort(np.argsort(np.bincount(kinds), kind="stable"))[kinds]
        sizes = np.bincount(group)
        rarest = np.full(len(sizes), len(kinds))
        np.minimum.at(rarest, group, rarity)
        return self._deal(rarest * (len(kinds) + 1) + sizes, random)[group]


def _as_splitter(cv: Any, seed: int | None) -> Any:
    if cv is None or isinstance(cv, Integral):
        return CauseStratifiedKFold(5 if cv is None else int(cv), seed is not None, seed)
    return cv


def make_folds(cv: Any, X: Any, y: Any, group: Array | None, seed: int | None) -> list[Fold]:
    """The folds of `cv`. A number gives stratified ones, shuffled if there is a `seed`."""
    if isinstance(cv, WholeFolds):  # This is a search inside another tool, which has the groups.
        return list(replace(cv, cv=_as_splitter(cv.cv, seed)).split(X, y))
    with muted():  # The caller has said whatever there is to say of `y`.
        folds = split_subjects(_as_splitter(cv, seed), X, y, group)
    if group is not None and Units.of_groups(group).split_by(folds):
        raise ValueError("cv puts rows of one group on both sides. Give a number, or GroupKFold.")
    return folds

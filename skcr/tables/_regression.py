"""The coefficients of one or more regressions, side by side."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from skcr._common import check_count
from skcr.metrics._frames import index_of
from skcr.tables._terms import Effects, effect_text, effects, p_text
from skcr.targets._labels import key


def merged_rows(found: list[Effects]) -> pd.DataFrame:
    """The parts and labels that any of several models has, with each variable's rows together.

    It is indexed by `row_keys`, and has the columns that name a row in `Effects.rows`.
    """
    names = ["part", "label", "variable", "level", "period"]
    rows = pd.concat([each.rows[names].astype(object).set_axis(row_keys(each)) for each in found])
    rows = rows[~rows.index.duplicated()]
    ranks = {
        "part": pd.factorize(rows.index.get_level_values(0))[0],
        "variable": pd.factorize(rows["variable"])[0],
        "level": pd.MultiIndex.from_frame(rows[["variable", "level"]]).factorize()[0],
    }
    return rows.iloc[pd.DataFrame(ranks).sort_values(list(ranks), kind="stable").index]


def row_keys(found: Effects) -> pd.MultiIndex:
    """What a row is matched by between models: its part, in any spelling, and what it is of."""
    rows = found.rows
    return pd.MultiIndex.from_arrays([rows["part"].map(key), rows["variable"], rows["label"]])


def regression_table(
    models: Any, *, cause: Any = None, level: float = 0.95, decimals: int = 2
) -> pd.DataFrame:
    """The effects of one regression, or of several side by side, as text for a paper.

    Parameters
    ----------
    models : fitted estimator, Pipeline or search; or a dict from names to such models
    cause : label or list of labels, optional
        The parts of the models to show, which for most models are causes. By default all.
    level : float, default=0.95
    decimals : int, default=2
        Of the effects and their limits. A p-value has three.

    Returns
    -------
    DataFrame of text
        Indexed by (part, term), where a category has a term for each level, such as
        ``"stage: II"``. The first column is named for what the model estimates, such as
        ``"hazard ratio (95% CI)"``, and holds ``"1.53 (1.22 to 1.91)"``, ``"reference"`` or
        ``"no estimate"``. Then come ``p``, and the ``note`` of the model's `summary`. For a dict,
        each name heads its own three columns, which are empty where its model lacks the term.

    Examples
    --------
    >>> import skcr
    >>> from skcr.tables import regression_table
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> table = regression_table({"Cox": skcr.CauseSpecificCox().fit(X, y)}, cause=2)
    >>> table.loc[(2, "male"), ("Cox", "hazard ratio (95% CI)")]
    '1.48 (1.29 to 1.70)'
    """
    decimals = check_count("decimals", decimals, 0)
    if isinstance(models, list | tuple) or (isinstance(models, Mapping) and not models):
        raise ValueError('models must be one model, or a dict such as {"Cox": model}.')
    named = models if isinstance(models, Mapping) else {"": models}
    found = {name: effects(model, cause=cause, level=level) for name, model in named.items()}
    rows = merged_rows(list(found.values()))
    columns: dict[tuple[Any, str], list[str]] = {}
    for name, own in found.items():
        texts = {
            f"{own.measure} ({100 * level:g}% CI)": [
                effect_text(row, own.ratio, decimals) for row in own.rows.itertuples()
            ],
            "p": [p_text(p) for p in own.rows["p"]],
            "note": own.rows["note"].tolist(),
        }
        aligned = pd.DataFrame(texts, row_keys(own)).reindex(rows.index, fill_value="")
        columns |= {(name, title): column.tolist() for title, column in aligned.items()}
    # The first model's spelling of a part stands for all.
    spelling = {key(part): part for part in rows["part"].iloc[::-1]}
    parts = [spelling[key(part)] for part in rows["part"]]
    index = index_of(list(zip(parts, rows["label"], strict=True)), ["part", "term"])
    table = pd.DataFrame(dict(enumerate(columns.values())), index)
    if isinstance(models, Mapping):
        return table.set_axis(index_of(list(columns), ["model", None]), axis=1)
    return table.set_axis([title for _, title in columns], axis=1)

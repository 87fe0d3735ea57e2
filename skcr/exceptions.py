"""The warnings that skcr gives. A fit's own are also rows of its ``diagnostics_``."""

__all__ = ["DataWarning", "FitWarning"]


class DataWarning(UserWarning):
    """The data are suspect: check the column or the rows that the message names.

    Examples
    --------
    >>> import warnings
    >>> import skcr
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     y = skcr.make_target(time=[1, 2], event=["relapse", "relapse."], censored=[])
    >>> caught[0].category is skcr.exceptions.DataWarning
    True
    """


class FitWarning(UserWarning):
    """A fit's figures are suspect: read ``diagnostics_`` before you report them.

    Examples
    --------
    >>> import warnings
    >>> import skcr
    >>> y = skcr.make_target(time=[1, 2, 3, 4], event=[1, 1, 0, 0])
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = skcr.CauseSpecificCox().fit([[1], [1], [0], [0]], y)
    >>> caught[0].category is skcr.exceptions.FitWarning
    True
    >>> model.diagnostics_["code"].tolist()
    ['separation']
    """

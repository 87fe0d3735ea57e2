"""The warnings that skcr gives. A fit's own are also rows of its ``diagnostics_``."""

__all__ = ["DataWarning", "FitWarning"]


class DataWarning(UserWarning):
    """The data are suspect: check the column or the rows that the message names."""


class FitWarning(UserWarning):
    """A fit's figures are suspect: read ``diagnostics_`` before you report them."""

"""Plots, in the style of scikit-learn's displays. Drawing needs the `plot` extra."""

from skcr.plotting._evaluation import CalibrationDisplay, FitDisplay, ScoreDisplay
from skcr.plotting._parameters import ForestDisplay, ProfileDisplay
from skcr.plotting._predictions import (
    HazardDisplay,
    IncidenceDisplay,
    ResidualLifeDisplay,
    StackedDisplay,
)

__all__ = [
    "CalibrationDisplay",
    "FitDisplay",
    "ForestDisplay",
    "HazardDisplay",
    "IncidenceDisplay",
    "ProfileDisplay",
    "ResidualLifeDisplay",
    "ScoreDisplay",
    "StackedDisplay",
]

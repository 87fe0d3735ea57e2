"""Plots, in the style of scikit-learn's displays. Drawing needs the `plot` extra."""

from skcr.plotting._calibration import CalibrationDisplay
from skcr.plotting._decisions import DecisionCurveDisplay, RocCurveDisplay
from skcr.plotting._evaluation import ScoreDisplay
from skcr.plotting._fit import FitDisplay
from skcr.plotting._incidence import IncidenceDisplay
from skcr.plotting._parameters import ForestDisplay, ProfileDisplay
from skcr.plotting._path import PenaltyPathDisplay
from skcr.plotting._predictions import HazardDisplay, ResidualLifeDisplay, StackedDisplay
from skcr.plotting._survival import CumulativeHazardDisplay, SurvivalDisplay

__all__ = [
    "CalibrationDisplay",
    "CumulativeHazardDisplay",
    "DecisionCurveDisplay",
    "FitDisplay",
    "ForestDisplay",
    "HazardDisplay",
    "IncidenceDisplay",
    "PenaltyPathDisplay",
    "ProfileDisplay",
    "ResidualLifeDisplay",
    "RocCurveDisplay",
    "ScoreDisplay",
    "StackedDisplay",
    "SurvivalDisplay",
]

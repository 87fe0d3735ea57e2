"""Tests, the bootstrap, the delta method and the g-formula."""

from skcr.inference._bootstrap import bootstrap
from skcr.inference._delta import delta_method
from skcr.inference._g_formula import average_risk_difference
from skcr.inference._goodness import goodness_of_fit
from skcr.inference._likelihood_ratio import likelihood_ratio_test
from skcr.inference._proportionality import proportionality_test
from skcr.inference._score import score_test
from skcr.inference._wald import wald_test

__all__ = [
    "average_risk_difference",
    "bootstrap",
    "delta_method",
    "goodness_of_fit",
    "likelihood_ratio_test",
    "proportionality_test",
    "score_test",
    "wald_test",
]

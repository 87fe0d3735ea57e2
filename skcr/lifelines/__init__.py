"""skcr's models as lifelines fitters. This needs the `lifelines` extra."""

from skcr._common import require as _require
from skcr._public import publish as _publish

_require("lifelines", "lifelines")

from skcr.lifelines._aalen_johansen import AalenJohansenFitter  # noqa: E402
from skcr.lifelines._joint import (  # noqa: E402
    CauseSpecificCoxFitter,
    ClaytonJointCRFitter,
    FineGrayFitter,
    GompertzCIFFitter,
    PlackettDaleFitter,
    ShenThallMultistateFitter,
)
from skcr.lifelines._plots import cdf_plot  # noqa: E402
from skcr.lifelines._regression import (  # noqa: E402
    GompertzRegressionFitter,
    OddsRateRegressionFitter,
)
from skcr.lifelines._univariate import (  # noqa: E402
    Gompertz3Fitter,
    Gompertz4Fitter,
    GompertzFitter,
    OddsRateFitter,
)

__all__ = [
    "AalenJohansenFitter",
    "CauseSpecificCoxFitter",
    "ClaytonJointCRFitter",
    "FineGrayFitter",
    "Gompertz3Fitter",
    "Gompertz4Fitter",
    "GompertzCIFFitter",
    "GompertzFitter",
    "GompertzRegressionFitter",
    "OddsRateFitter",
    "OddsRateRegressionFitter",
    "PlackettDaleFitter",
    "ShenThallMultistateFitter",
    "cdf_plot",
]

_publish(__name__, *__all__)

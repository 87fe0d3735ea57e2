"""skcr's models as lifelines fitters. This needs the `lifelines` extra."""

from skcr._common import require as _require

_require("lifelines", "lifelines")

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

# Pickles name these by their public paths, so that the files can move.
for _name in __all__:
    globals()[_name].__module__ = __name__

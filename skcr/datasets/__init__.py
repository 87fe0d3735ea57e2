"""Bundled and simulated data."""

from skcr.datasets._loaders import (
    load_bladder,
    load_colon,
    load_diabetic,
    load_melanoma,
    load_mgus2,
    load_myeloid,
    load_transplant,
)
from skcr.datasets._simulate import make_competing_risks

__all__ = [
    "load_bladder",
    "load_colon",
    "load_diabetic",
    "load_melanoma",
    "load_mgus2",
    "load_myeloid",
    "load_transplant",
    "make_competing_risks",
]

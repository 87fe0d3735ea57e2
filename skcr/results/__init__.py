"""Internal: what a fit leaves, how it predicts, and how it is stored."""

from skcr.results import _format_1 as _format_1  # Adds itself to the migrations.

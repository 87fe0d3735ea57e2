"""Tables for a paper. Each is a plain DataFrame, which pandas writes out in any format."""

from skcr.tables._cohort import describe_target, incidence_table, restricted_mean_table
from skcr.tables._regression import regression_table

__all__ = ["describe_target", "incidence_table", "regression_table", "restricted_mean_table"]

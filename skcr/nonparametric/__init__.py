"""Internal: functions of a target alone."""

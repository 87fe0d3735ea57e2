"""Internal: what the estimators share."""

"""Internal: objectives as functions of linear predictors, and their assembly with `X`."""

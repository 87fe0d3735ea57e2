"""Internal: the Newton solver, likelihoods, covariance and risk-set sums."""

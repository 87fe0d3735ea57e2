"""Internal: baselines, the link and copulas, as pure functions of arrays."""

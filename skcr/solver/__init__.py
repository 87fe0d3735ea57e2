"""Internal: minimise a loss, with bounds, constraints and penalties, and search for rivals."""

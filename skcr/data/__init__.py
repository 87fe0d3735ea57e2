"""Internal: read `X`, weights and clusters, and check them against what a model supports."""

"""Internal: the codes of diagnostics, and the sentences that are made from them."""

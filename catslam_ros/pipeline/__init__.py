"""The stages in order. A recording goes through them here; each node wraps one of them."""

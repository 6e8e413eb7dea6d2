"""Geometric verification from laser clouds: correlative search, then ICP."""

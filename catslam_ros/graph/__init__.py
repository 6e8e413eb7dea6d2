"""The pose graph."""

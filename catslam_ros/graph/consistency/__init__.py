"""Decides which loop closures are accepted."""

"""Geometric tests of a detector's hypothesis."""

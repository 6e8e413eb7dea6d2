"""Geometric verification from images: two-view, PnP and stereo."""

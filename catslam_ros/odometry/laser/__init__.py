"""Odometry from planar lasers: each scan against a local map."""

"""Metric odometry from a stereo camera."""

"""Detectors: which past place, if any, the robot is at."""

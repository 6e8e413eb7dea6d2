"""Calibration while driving: what is wrong between one sensor and another."""

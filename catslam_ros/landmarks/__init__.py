"""Stereo landmark SLAM with a Rao-Blackwellised particle filter (Moreno et al. 2009)."""

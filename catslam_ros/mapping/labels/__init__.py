"""Semantic labels for clouds (Newman et al. 2009, section 8)."""

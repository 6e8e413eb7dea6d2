"""Geometric verification by planar scans and by 3D clouds: correlative search, then ICP."""

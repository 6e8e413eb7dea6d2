"""The scans of a 3D lidar, and their alignment."""

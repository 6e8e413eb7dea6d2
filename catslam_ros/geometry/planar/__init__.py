"""Scans of level line scanners, and how to match them. A pose here is x, y and yaw."""

"""The detectors that ours is measured against: FAB-MAP, and CAT-SLAM as published."""

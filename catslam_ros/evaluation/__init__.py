"""Reports, and scores against ground truth."""

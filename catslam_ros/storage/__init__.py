"""The map file and the files that a run writes."""

"""Whole recordings and saved maps through the stages, in one process."""

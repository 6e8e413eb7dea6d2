"""Recordings and the text formats beside them."""

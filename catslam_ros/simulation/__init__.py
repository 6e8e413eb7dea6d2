"""A rendered world and a robot that drives in it, with exact truth."""

"""A simulated robot in a rendered world, with exact truth."""

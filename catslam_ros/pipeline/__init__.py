"""The stages, each named after the node that wraps it, and `Slam`, which runs them in order."""

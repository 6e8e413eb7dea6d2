"""The nodes that each robot needs, and the two launchers that start them."""

"""Motion between frames, and its noise."""

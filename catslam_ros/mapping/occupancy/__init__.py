"""What a keyframe shows of the space that a robot needs, and the evidence of many."""

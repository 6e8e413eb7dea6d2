"""The multi-session map: numbering, joining, keyframe retention, localising and kidnaps."""

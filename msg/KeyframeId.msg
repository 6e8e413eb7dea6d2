# Names one keyframe of a map.

# The unbroken drive that it belongs to, counted from 0.
uint32 session

# Rises through the whole map. A keyframe of a well-known place has one too, but is not kept.
uint32 index

# When its image was taken.
builtin_interfaces/Time stamp

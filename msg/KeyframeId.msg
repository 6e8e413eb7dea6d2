# Names one keyframe of a map.

# The unbroken drive that it belongs to, counted from 0.
uint32 session

# Counted from 0 through the whole map.
uint32 index

# When its image was taken.
builtin_interfaces/Time stamp

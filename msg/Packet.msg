# Carries work between this package's own nodes, on hidden topics. The content is private and
# differs between releases.

uint8[] data

"""The values that pass from stage to stage. Stamps are nanoseconds, so they compare exactly."""

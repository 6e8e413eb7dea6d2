"""One odometry from all the sensors that measure motion."""

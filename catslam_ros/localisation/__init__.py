"""What the robot is told of its pose: whether it is known, and map -> odom."""

"""One camera as a witness of the robot's own odometry."""

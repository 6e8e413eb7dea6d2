"""The IMU: its samples, and a filter for velocity, gravity and its biases."""

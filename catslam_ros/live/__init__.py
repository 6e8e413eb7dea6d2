"""What the stages need to run as separate processes that can each restart. It has no ROS."""

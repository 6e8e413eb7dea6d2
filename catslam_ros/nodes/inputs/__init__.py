"""Subscriptions to the sensors of a robot, which feed the `sensors` package."""
